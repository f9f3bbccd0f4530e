"""Writing a regressor and its body's skeleton as one ONNX graph, and checking it with ONNX Runtime."""

import builtins
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import onnx_ir
import onnxruntime
import torch
from jaxtyping import Float
from onnxscript import optimizer
from torch import Tensor, nn
from torch.nn.functional import interpolate

from cloaf.body.model import Body
from cloaf.body.skinning import forward_kinematics
from cloaf.errors import InputError, is_out_of_memory
from cloaf.hps.camera import CropContext, convert_camera, pinhole_intrinsics
from cloaf.hps.onnx_operators import OPSET, TRANSLATIONS, mend_traced
from cloaf.hps.outputs import check_outputs, warn_of_other_body
from cloaf.hps.regressor import Regressor, requires_context
from cloaf.io.atomic import atomic_path

log = logging.getLogger(__name__)

OUTPUTS = ("rotations", "betas", "camera", "joints")
TRACED_BATCH_SIZE = 2
"""Torch would take a size of one for a constant."""
CHECKED_BATCH_SIZES = (1, 3)
ROUNDING_TOLERANCE = 1e-4
MAX_DIFFERENCE = 1e-2
"""An ill-conditioned network may amplify rounding beyond the tolerance. Beyond this, the graph is taken to be wrong."""
MAX_EMBEDDED_BYTES = 1_900_000_000
"""An ONNX file holds at most 2 GiB, and the released HMR2.0 has 2.7 GB of weights."""


class OnnxExport(NamedTuple):
    """What `export_onnx` wrote."""

    files: list[Path]
    """The model. If its weights are too large for one ONNX file, the file that holds them follows."""
    inputs: dict[str, tuple[int, ...]]
    """The name of each input, and its shape after the batch axis."""
    outputs: dict[str, tuple[int, ...]]
    """Likewise for the outputs."""
    difference: float
    """The largest difference in any output between ONNX Runtime and torch, on a few made-up crops."""


class _Deployed(nn.Module):
    """A regressor and forward kinematics. Of the body, these need only the joints at rest and how betas move them."""

    def __init__(self, network: Regressor, body: Body, num_betas: int) -> None:
        super().__init__()
        self.network = network
        self.body = body
        tables = body.skinned_points(vertex_ids=np.zeros(1, np.int64))
        self.joint_template = nn.Buffer(tables.joint_template.float())
        self.joint_dirs = nn.Buffer(tables.joint_dirs[:num_betas].float())

    def forward(self, inputs: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the `OUTPUTS` for the graph's inputs."""
        rotations, betas, camera = _forward(self.network, inputs)[:3]
        camera = convert_camera(camera, self.network.camera_form, "s(X+t)")
        rest_joints = self.joint_template + betas[:, : len(self.joint_dirs)] @ self.joint_dirs
        local_rotations = self.body.joint_rotations(rotations)
        _, joints = forward_kinematics(self.body.parents, local_rotations, rest_joints.unflatten(1, (-1, 3)))
        return rotations, betas, camera, joints


@torch.no_grad()
def write_onnx(network: Regressor, body: Body, target: Path, with_context: bool = False) -> OnnxExport:
    """Write a regressor, which is on the CPU and in evaluation mode, as an ONNX file that takes any batch size.

    Nothing is written unless ONNX Runtime agrees with torch. `with_context` asks for the inputs of a `CropContext`
    from a network that can also do without one.
    """
    name = type(network).__name__
    if with_context and not network.needs_context:
        raise InputError(f"{name} takes no box or camera; leave out `--with-context`")
    has_context = with_context or requires_context(network)
    inputs = _made_up_inputs(TRACED_BATCH_SIZE, network.image_size, has_context)
    outputs = _forward(network, inputs)
    check_outputs(outputs, TRACED_BATCH_SIZE, name)
    rotations, betas = outputs[:2]
    warn_of_other_body(body, rotations, betas)

    deployed = _Deployed(network, body, num_betas=betas.shape[1]).eval()
    # This call also builds the body's cached tables, which must be real tensors and not the tracer's placeholders.
    results = dict(zip(OUTPUTS, deployed(inputs), strict=True))
    model = _translate(deployed, inputs)
    with _quiet():
        _tidy(model)
    model.metadata_props.update(_description(network, body, has_context))

    with atomic_path(target) as scratch, TemporaryDirectory(prefix=".partial", dir=scratch.parent) as folder:
        # A model names the file with its weights, so both are written and checked under their final names.
        staged, *staged_weights = _save(model, Path(folder) / target.name)
        difference = _check(staged, deployed, has_context)
        weight_files = [path.replace(target.with_name(path.name)) for path in staged_weights]
        staged.replace(scratch)
    return OnnxExport([target, *weight_files], _row_shapes(inputs), _row_shapes(results), difference)


def _forward(network: Regressor, inputs: dict[str, Tensor]) -> Any:
    """Return what a network's `forward` gives for the graph's inputs."""
    if "boxes" not in inputs:
        return network(inputs["images"])
    return network(inputs["images"], CropContext(inputs["boxes"], inputs["image_sizes"], inputs["intrinsics"]))


def _made_up_inputs(count: int, image_size: int, has_context: bool) -> dict[str, Tensor]:
    """Return the graph's inputs for some crops of smooth noise, each with a box and a camera of its own."""
    generator = torch.Generator().manual_seed(count)

    def uniform(low: float, high: float, *shape: int) -> Float[Tensor, "N ..."]:
        return low + (high - low) * torch.rand(count, *shape, generator=generator)

    inputs = {"images": interpolate(uniform(0, 1, 3, 8, 8), size=image_size, mode="bilinear")}
    if not has_context:
        return inputs
    image_sizes = uniform(800, 1200, 2)
    intrinsics = pinhole_intrinsics(focal=uniform(1000, 2000), centre=image_sizes / 2)
    return inputs | CropContext(uniform(200, 600, 3), image_sizes, intrinsics)._asdict()


def _row_shapes(tensors: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(tensor.shape[1:]) for name, tensor in tensors.items()}


def _translate(deployed: _Deployed, inputs: dict[str, Tensor]) -> onnx_ir.Model:
    """Return the ONNX model that tracing gives, with a free batch size."""
    free_batch = {name: {0: torch.export.Dim.DYNAMIC} for name in inputs}
    try:
        with _quiet():
            with _symbolic_len():
                traced = torch.export.export(deployed, (inputs,), dynamic_shapes=(free_batch,), strict=False)
            mend_traced(traced)
            program = torch.onnx.export(
                traced,
                input_names=list(inputs),
                output_names=OUTPUTS,
                opset_version=OPSET,
                custom_translation_table=TRANSLATIONS,
                dynamo=True,
                optimize=False,  # It would double the time, and a runtime fuses operators as it loads the file.
                verbose=False,
            )
    except Exception as error:  # The tracer and the translator raise errors of many kinds.
        if is_out_of_memory(error):
            raise
        raise _untranslatable(deployed, _first_cause(error)) from error

    assert program is not None
    return program.model


def _tidy(model: onnx_ir.Model) -> None:
    """Simplify a model in place, name its batch axis, and remove the exporter's notes."""
    optimizer.inline(model)  # Not every runtime reads functions.
    optimizer.fold_constants(model)
    optimizer.remove_unused_nodes(model)
    graph = model.graph
    for value in [*graph.inputs, *graph.outputs]:
        assert value.shape is not None
        value.shape = onnx_ir.Shape(["batch", *value.shape[1:]])
    # Torch notes where each node came from, with the paths of the source files on this computer.
    for node in onnx_ir.traversal.RecursiveGraphIterator(graph):
        node.metadata_props.clear()
    graph.metadata_props.clear()


@contextmanager
def _symbolic_len() -> Iterator[None]:
    """Let `len(tensor)` mean `tensor.shape[0]`. Python's `len` must give an integer, which would fix the batch size."""
    plain_len = builtins.len

    def symbolic_len(sized: Any) -> Any:
        return sized.shape[0] if isinstance(sized, Tensor) and sized.ndim else plain_len(sized)

    with patch.object(builtins, "len", symbolic_len):
        yield


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back the exporter's remarks on its own workings, and the pages of graph that it prints with an error."""
    disabled_level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(disabled_level)


def _first_cause(error: BaseException) -> str:
    """Return the first line of the error that set off a chain of them."""
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).strip().partition("\n")[0] or type(error).__name__


def _untranslatable(deployed: _Deployed, cause: str) -> InputError:
    """Return the error for a network that ONNX cannot follow."""
    return InputError(
        f"{type(deployed.network).__name__} cannot be written as ONNX ({cause}); its `forward` must use only operators "
        "that ONNX has, and must not draw random numbers, loop over the batch or branch on a tensor's values"
    )


def _description(network: Regressor, body: Body, has_context: bool) -> dict[str, str]:
    """Return the file's metadata: what a program must know to cut the crops and to place the bodies."""
    is_full_frame = network.full_frame and has_context
    description = {
        "cloaf_format": "1",
        "box_margin": str(network.box_margin),
        "visible_width": str(network.visible_width),
        "camera": "full-frame" if is_full_frame else "distant",
        "joint_names": ",".join(body.joint_names),
    }
    return description if is_full_frame else description | {"focal_length": str(network.focal_length)}


def _save(model: onnx_ir.Model, path: Path) -> list[Path]:
    """Write a model and return its files: itself, and then its weights if they need a file of their own."""
    tensors = [value.const_value for value in model.graph.initializers.values()]
    if sum(tensor.nbytes for tensor in tensors if tensor is not None) <= MAX_EMBEDDED_BYTES:
        onnx_ir.save(model, path, format="protobuf")
        return [path]
    weights = path.with_name(f"{path.name}.data")
    onnx_ir.save(model, path, format="protobuf", external_data=weights.name)
    return [path, weights]


def _check(path: Path, deployed: _Deployed, has_context: bool) -> float:
    """Return the largest difference between ONNX Runtime and torch, at batch sizes that were not traced."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = 4  # Its errors are raised too.
    batches = [_made_up_inputs(count, deployed.network.image_size, has_context) for count in CHECKED_BATCH_SIZES]
    try:
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
        results = [session.run(OUTPUTS, {name: value.numpy() for name, value in batch.items()}) for batch in batches]
    except Exception as error:  # ONNX Runtime's errors have no base class of their own.
        raise _untranslatable(deployed, _first_cause(error)) from error

    differences = []
    for batch, outputs in zip(batches, results, strict=True):
        for output, expected in zip(outputs, deployed(batch), strict=True):
            differences.append(np.abs(output - expected.numpy()).max())
    difference = float(np.max(differences))
    if not difference <= MAX_DIFFERENCE:  # A NaN fails too.
        raise _untranslatable(deployed, f"ONNX Runtime's outputs differ from torch's by {difference:.2g}")
    if difference > ROUNDING_TOLERANCE:
        log.warning("ONNX Runtime differs from torch by %.1e on made-up crops; compare them on your own", difference)
    return difference
