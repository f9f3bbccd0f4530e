"""Running the shipped MoveNets' convolutions: in LiteRT on a CPU, and in torch on any other device.

LiteRT fuses each layer with its activation, and multiplies 8-bit integers in the deeper layers. That is four times as
fast as torch in float32. Each image runs on one thread, without the GIL, so its result depends neither on the batch
nor on the number of threads, and no thread ever spins.
"""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from queue import LifoQueue
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.hps.models import movenet
from cloaf.hps.models.movenet import IMAGE_SIZE, MoveNet, MultiPose
from cloaf.hps.regressor import unit_range
from cloaf.io.cache import cached_tables, file_stamps
from cloaf.io.weights import read_weights
from cloaf.paths import ASSETS
from cloaf.threads import thread_count, threaded_map

WEIGHTS = {MoveNet: ASSETS / "movenet.safetensors", MultiPose: ASSETS / "multipose.safetensors"}
FIRST_QUANTISED_STAGE = {MoveNet: 1, MultiPose: 3}
"""From this stage on, 8-bit products change a network's maps less than bfloat16 does."""
MAX_THREADS = 8
"""Each has an interpreter of its own, with its own copy of the weights and the feature maps."""

Convolutions = Callable[[Sequence[NDArray[np.uint8]]], list[Tensor]]
"""Takes N RGB images (H, W, 3) of one size, and returns the maps (N, C, h, w) that a network's `convolve` does."""


def convolutions_of(kind: type[MoveNet | MultiPose], device: torch.device) -> Convolutions:
    """Return a shipped network's `convolve`, in the fastest runtime for a device. Several threads may call it."""
    if device.type == "cpu" and find_spec("ai_edge_litert"):  # It has no build for Intel's Macs.
        return _InLiteRT(_litert_model(kind))
    network = _load(kind).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def convolve(images: Sequence[NDArray[np.uint8]]) -> list[Tensor]:
        pixels = torch.from_numpy(np.stack(images)).to(device).permute(0, 3, 1, 2)
        return list(network.convolve(unit_range(pixels)))

    return convolve


def _load(kind: type[MoveNet | MultiPose]) -> MoveNet | MultiPose:
    """Return a network in torch, with its shipped weights."""
    network = kind()
    read_weights(WEIGHTS[kind]).load_into(network)
    return network.eval().requires_grad_(False)


def _litert_model(kind: type[MoveNet | MultiPose]) -> bytes:
    """Return a shipped network in LiteRT's format. It is converted once, and then kept in the user's cache."""

    def convert() -> list[NDArray]:
        from cloaf.inference.litert_graph import to_litert

        network = _load(kind)
        deeper_parts = [*network.stages[FIRST_QUANTISED_STAGE[kind] :], network.last, network.top]
        quantised = {layer for part in deeper_parts for layer in part.modules()}
        return [np.frombuffer(to_litert(network, "convolve", IMAGE_SIZE, quantised), np.uint8)]

    sources = [Path(movenet.__file__), Path(__file__), Path(__file__).with_name("litert_graph.py")]
    (model,) = cached_tables(["litert", file_stamps([WEIGHTS[kind], *sources])], convert)
    return model.tobytes()


class _InLiteRT:
    """The `Convolutions` of a LiteRT model. An interpreter serves one thread at a time, so there are several."""

    _has_started = False

    def __init__(self, model: bytes) -> None:
        self._model = model
        self._num_threads = min(thread_count(), MAX_THREADS)
        # None stands for an interpreter that has not been needed yet.
        self._idle: LifoQueue[Any] = LifoQueue()
        for _ in range(self._num_threads):
            self._idle.put(None)
        if not _InLiteRT._has_started:
            _InLiteRT._has_started = True
            self._idle.get()
            with _without_stderr():  # A process's first interpreter announces its back end there.
                self._idle.put(self._new_interpreter())

    def __call__(self, images: Sequence[NDArray[np.uint8]]) -> list[Tensor]:
        per_image = threaded_map(self._run, images, min(len(images), self._num_threads))
        channels_last = [np.concatenate(maps) for maps in zip(*per_image, strict=True)]
        return [torch.from_numpy(maps).permute(0, 3, 1, 2) for maps in channels_last]

    def _new_interpreter(self) -> Any:
        from ai_edge_litert.interpreter import Interpreter

        interpreter = Interpreter(model_content=self._model, num_threads=1)
        interpreter.allocate_tensors()
        return interpreter

    def _run(self, image: NDArray[np.uint8]) -> list[NDArray[np.float32]]:
        """Return the maps (1, h, w, C) of one image, as soon as an interpreter is idle."""
        pixels = image[None] * np.float32(1 / 255)
        interpreter = self._idle.get()
        try:
            interpreter = interpreter or self._new_interpreter()
            (slot,) = interpreter.get_input_details()
            if tuple(slot["shape"]) != pixels.shape:
                interpreter.resize_tensor_input(slot["index"], pixels.shape)
                interpreter.allocate_tensors()
            interpreter.set_tensor(slot["index"], pixels)
            interpreter.invoke()
            return [interpreter.get_tensor(output["index"]) for output in interpreter.get_output_details()]
        except RuntimeError as error:
            # The graph takes any size, so only an allocation can fail. That leaves the interpreter unusable.
            interpreter = None
            raise MemoryError(str(error)) from error
        finally:
            self._idle.put(interpreter)


@contextmanager
def _without_stderr() -> Iterator[None]:
    """Discard what native code writes to the process's standard error within the block."""
    if sys.__stderr__ is None:  # The process was started without one.
        yield
        return
    descriptor = sys.__stderr__.fileno()
    saved = os.dup(descriptor)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), descriptor)
        yield
    finally:
        os.dup2(saved, descriptor)
        os.close(saved)
