"""Converting a convolutional network from torch to LiteRT's format, so that no second copy of its weights is shipped.

`torch.fx` lists the network's steps, and each becomes one of LiteRT's operators, or a few. Only the steps that MoveNet
takes are known. The graph has its channels last, and runs on an image of any size.
"""

import operator
from collections.abc import Collection
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.typing import NDArray
from torch import fx, nn
from torch.nn.functional import interpolate, relu, relu6

SCHEMA_VERSION = 3
FILE_IDENTIFIER = b"TFL3"
MAX_INT8 = 127

_OPERATORS = schema.BuiltinOperator
_ACTIVATIONS = {relu: schema.ActivationFunctionType.RELU, relu6: schema.ActivationFunctionType.RELU6}
_ARITHMETIC = {
    operator.add: (_OPERATORS.ADD, schema.AddOptionsT()),
    operator.sub: (_OPERATORS.SUB, schema.SubOptionsT()),
    operator.mul: (_OPERATORS.MUL, schema.MulOptionsT()),
}
_TENSOR_TYPES = {"float32": schema.TensorType.FLOAT32, "int32": schema.TensorType.INT32, "int8": schema.TensorType.INT8}
_BILINEAR_TAPS = np.array([[0.25, 0.75, 0], [0, 0.75, 0.25]], np.float32)
"""When a row is doubled in size, each pixel gives two. These are their weights on it and on its two neighbours."""


def to_litert(network: nn.Module, method: str, input_side: int, quantised: Collection[nn.Module] = ()) -> bytes:
    """Return a LiteRT model of a network's method, which takes RGB images (1, 3, H, W) and returns a tuple of maps.

    Args:
        input_side: the height and the width that the model expects until it is resized.
        quantised: convolutions that multiply 8-bit integers. LiteRT scales their inputs anew for each image.
    """
    tracer = _Tracer()
    tracer.traced_func_name = method
    graph = _Graph()
    tensors: dict[fx.Node, int] = {}
    for node in tracer.trace(network).nodes:
        if node.op == "placeholder":
            tensors[node] = graph.add_input((1, input_side, input_side, 3))
        elif node.op == "output":
            graph.subgraph.outputs = [tensors[output] for output in node.args[0]]
        elif node.op == "call_module":
            layer = network.get_submodule(node.target)
            assert isinstance(layer, nn.Conv2d)
            tensors[node] = graph.add_convolution(tensors[node.args[0]], layer, layer in quantised)
        else:
            tensors[node] = _add_function(graph, node, tensors)
    return graph.to_bytes()


class _Tracer(fx.Tracer):
    """Takes a convolution as one step, and looks into every other module."""

    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        """Return whether a module is one step."""
        return isinstance(module, nn.Conv2d)


class _Graph:
    """A model that is being built. A tensor is known by its number, which each method returns."""

    def __init__(self) -> None:
        self.subgraph = schema.SubGraphT()
        self.subgraph.tensors = []
        self.subgraph.operators = []
        self.model = schema.ModelT()
        self.model.version = SCHEMA_VERSION
        self.model.subgraphs = [self.subgraph]
        self.model.operatorCodes = []
        self.model.buffers = [schema.BufferT()]  # The first is empty, and stands for no data.

    def add_input(self, shape: tuple[int, ...]) -> int:
        """Add the graph's one input."""
        self.subgraph.inputs = [self._add_tensor(shape)]
        return self.subgraph.inputs[0]

    def add_constant(self, values: NDArray) -> int:
        """Add a tensor that holds an array."""
        number = self._add_tensor(values.shape)
        tensor = self.subgraph.tensors[number]
        tensor.type = _TENSOR_TYPES[values.dtype.name]
        tensor.buffer = len(self.model.buffers)
        self.model.buffers.append(_filled(schema.BufferT(), data=np.frombuffer(values.tobytes(), np.uint8)))
        return number

    def add_operator(self, code: int, inputs: list[int], shape: tuple[int, ...], options: Any) -> int:
        """Add an operator whose one output has this shape."""
        output = self._add_tensor(shape)
        step = _filled(schema.OperatorT(), opcodeIndex=len(self.model.operatorCodes), inputs=inputs, outputs=[output])
        step.builtinOptions = options
        step.builtinOptionsType = getattr(schema.BuiltinOptions, type(options).__name__.removesuffix("T"))
        self.subgraph.operators.append(step)
        self.model.operatorCodes.append(_filled(schema.OperatorCodeT(), builtinCode=code, deprecatedBuiltinCode=code))
        return output

    def add_convolution(self, source: int, layer: nn.Conv2d, is_quantised: bool) -> int:
        """Add a dense or a depthwise convolution, padded as TensorFlow's `SAME` is."""
        weights = layer.weight.detach().numpy()
        biases = np.zeros(len(weights), np.float32) if layer.bias is None else layer.bias.detach().numpy()
        if layer.groups > 1:
            code = _OPERATORS.DEPTHWISE_CONV_2D
            options = _filled(schema.DepthwiseConv2DOptionsT(), depthMultiplier=1)
            filters = self.add_constant(weights.transpose(1, 2, 3, 0))
        else:
            code = _OPERATORS.CONV_2D
            options = schema.Conv2DOptionsT()
            add_filters = self._add_quantised if is_quantised else self.add_constant
            filters = add_filters(weights.transpose(0, 2, 3, 1))
        options.strideH, options.strideW = layer.stride
        _, height, width, _ = self.shape_of(source)
        shape = (1, height // options.strideH, width // options.strideW, len(weights))
        return self.add_operator(code, [source, filters, self.add_constant(biases)], shape, options)

    def add_upsampling(self, source: int) -> int:
        """Add a bilinear doubling of the size. LiteRT's own operator for it would tie the graph to one size."""
        _, height, width, channels = self.shape_of(source)
        margins = self.add_constant(np.array([[0, 0], [1, 1], [1, 1], [0, 0]], np.int32))
        repeat_edges = _filled(schema.MirrorPadOptionsT(), mode=schema.MirrorPadMode.SYMMETRIC)
        padded_size = (1, height + 2, width + 2)
        padded = self.add_operator(_OPERATORS.MIRROR_PAD, [source, margins], (*padded_size, channels), repeat_edges)

        # Each pixel gives four, which are computed as four groups of channels and then put in their places.
        along_channels = _filled(schema.ConcatenationOptionsT(), axis=3)
        copies = self.add_operator(_OPERATORS.CONCATENATION, 4 * [padded], (*padded_size, 4 * channels), along_channels)
        taps = np.einsum("ay,bx->yxab", _BILINEAR_TAPS, _BILINEAR_TAPS).reshape(1, 3, 3, 4)
        filters = self.add_constant(taps.repeat(channels, axis=3))
        biases = self.add_constant(np.zeros(4 * channels, np.float32))
        unpadded = _filled(
            schema.DepthwiseConv2DOptionsT(), padding=schema.Padding.VALID, strideH=1, strideW=1, depthMultiplier=1
        )
        shape = (1, height, width, 4 * channels)
        groups = self.add_operator(_OPERATORS.DEPTHWISE_CONV_2D, [copies, filters, biases], shape, unpadded)
        in_squares = _filled(schema.DepthToSpaceOptionsT(), blockSize=2)
        return self.add_operator(_OPERATORS.DEPTH_TO_SPACE, [groups], (1, 2 * height, 2 * width, channels), in_squares)

    def fuse_activation(self, source: int, activation: int) -> int:
        """Let the convolution that was added last apply an activation. Nothing else may read its output."""
        last = self.subgraph.operators[-1]
        assert last.outputs == [source]
        last.builtinOptions.fusedActivationFunction = activation
        return source

    def shape_of(self, tensor: int) -> tuple[int, ...]:
        """Return a tensor's shape."""
        return tuple(self.subgraph.tensors[tensor].shape)

    def to_bytes(self) -> bytes:
        """Return the model as a `.tflite` file holds it."""
        builder = flatbuffers.Builder()
        builder.Finish(self.model.Pack(builder), FILE_IDENTIFIER)
        return bytes(builder.Output())

    def _add_tensor(self, shape: tuple[int, ...]) -> int:
        number = len(self.subgraph.tensors)
        self.subgraph.tensors.append(_filled(schema.TensorT(), shape=list(shape), name=str(number)))
        return number

    def _add_quantised(self, filters: NDArray) -> int:
        """Add filters (C, H, W, I) as 8-bit integers, with a scale for each of the C output channels."""
        scales = np.abs(filters).max(axis=(1, 2, 3)).clip(min=1e-9) / MAX_INT8
        number = self.add_constant(np.rint(filters / scales[:, None, None, None]).astype(np.int8))
        zeros = np.zeros(len(scales), np.int64)
        quantisation = _filled(schema.QuantizationParametersT(), scale=scales, zeroPoint=zeros)
        self.subgraph.tensors[number].quantization = quantisation
        return number


def _add_function(graph: _Graph, node: fx.Node, tensors: dict[fx.Node, int]) -> int:
    """Add a step that has no weights, and return its output. `tensors` has the outputs of the earlier steps."""
    first_input = node.all_input_nodes[0]
    source = tensors[first_input]
    if node.target in _ACTIVATIONS and len(first_input.users) == 1:
        return graph.fuse_activation(source, _ACTIVATIONS[node.target])
    if node.target is interpolate and node.kwargs["scale_factor"] == 2 and node.kwargs["mode"] == "bilinear":
        return graph.add_upsampling(source)
    if node.target in _ARITHMETIC:
        operands = [
            tensors[operand] if isinstance(operand, fx.Node) else graph.add_constant(np.array([operand], np.float32))
            for operand in node.args
        ]
        code, options = _ARITHMETIC[node.target]
        return graph.add_operator(code, operands, graph.shape_of(source), options)
    raise NotImplementedError(f"{node.format_node()} has no counterpart in LiteRT")


def _filled(record: Any, **fields: Any) -> Any:
    """Return one of the schema's records with these fields set. Older releases' constructors take no arguments."""
    for name, value in fields.items():
        setattr(record, name, value)
    return record
