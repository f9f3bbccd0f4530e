"""The shipped MoveNets in LiteRT's interpreters. This module does without torch.

Each image runs on one thread, without the GIL. So its result depends neither on the batch nor on the number of
threads, and no thread ever spins.
"""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from queue import LifoQueue
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from cloaf.io.cache import cached_tables, file_stamps
from cloaf.paths import ASSETS
from cloaf.threads import thread_count, threaded_map

THUNDER_WEIGHTS = ASSETS / "movenet.safetensors"
MULTIPOSE_WEIGHTS = ASSETS / "multipose.safetensors"
MAX_THREADS = 8
"""Each has an interpreter of its own, with its own copy of the weights and the feature maps."""
_CONVERTER_SOURCES = ("hps/models/movenet.py", "inference/runtime.py", "inference/litert_graph.py")

_in_use: WeakValueDictionary[Path, "Interpreters"] = WeakValueDictionary()


def has_litert() -> bool:
    """Return whether LiteRT is installed. It has no build for Intel's Macs."""
    return find_spec("ai_edge_litert") is not None


def interpreters_of(weights: Path, convert: Callable[[], bytes]) -> "Interpreters":
    """Return the interpreters of a shipped network, which its callers share.

    `convert` gives its model. That is done once, and the model is then kept in the user's cache.
    """
    interpreters = _in_use.get(weights)
    if interpreters is None:
        sources = [ASSETS.parent / name for name in _CONVERTER_SOURCES]
        key = ["litert", file_stamps([weights, *sources])]
        (model,) = cached_tables(key, lambda: [np.frombuffer(convert(), np.uint8)])
        interpreters = Interpreters(model.tobytes())
        _in_use[weights] = interpreters
    return interpreters


class Interpreters:
    """Runs a LiteRT model on RGB images (H, W, 3). An interpreter serves one thread at a time, so there are several."""

    _has_started = False

    def __init__(self, model: bytes) -> None:
        self.has_been_called = False
        self._model = model
        self._anticipated: dict[tuple[int, bytes], list[NDArray]] = {}
        self._num_threads = min(thread_count(), MAX_THREADS)
        # None stands for an interpreter that has not been needed yet.
        self._idle: LifoQueue[Any] = LifoQueue()
        for _ in range(self._num_threads):
            self._idle.put(None)
        if not Interpreters._has_started:
            Interpreters._has_started = True
            self._idle.get()
            with _without_stderr():  # A process's first interpreter announces its back end there.
                self._idle.put(self._new_interpreter())

    def __call__(self, images: Sequence[NDArray[np.uint8]]) -> list[NDArray[np.float32]]:
        """Return the model's maps (N, h, w, C) for N images of one size."""
        self.has_been_called = True
        per_image = threaded_map(self._recall_or_run, images, min(len(images), self._num_threads))
        return [np.concatenate(maps) for maps in zip(*per_image, strict=True)]

    def anticipate(self, image: NDArray[np.uint8]) -> None:
        """Run the model on an image now, and keep the maps for a call with the very same pixels."""
        self._anticipated[len(image), image.tobytes()] = self._run(image)

    def _recall_or_run(self, image: NDArray[np.uint8]) -> list[NDArray[np.float32]]:
        maps = self._anticipated.pop((len(image), image.tobytes()), None) if self._anticipated else None
        return maps or self._run(image)

    def _new_interpreter(self) -> Any:
        """Return an interpreter of the model that works on its caller's thread alone."""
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
