"""Following a call's input to its device and its precision."""

import copy
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")


def without_autocast(tensor: Tensor) -> AbstractContextManager:
    """Return a context in which geometry keeps its precision on a tensor's device."""
    if tensor.device.type == "meta":  # It has no autocast, and torch refuses even to turn that off.
        return nullcontext()
    return torch.autocast(tensor.device.type, enabled=False)


class PerDevice(Generic[T]):
    """A frozen network or a nest of named tuples of tensors, with one copy for each device and dtype that asks.

    Nothing is moved in place, so the replicas of `nn.DataParallel` can share it. It is not a module, so it is neither
    trained, cast nor saved with its owner.
    """

    def __init__(self, original: T) -> None:
        self.original = original
        self._copies: dict[tuple[torch.device, torch.dtype], T] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"original": self.original, "_copies": {}}  # Device tensors must not travel to other processes.

    def like(self, tensor: Tensor) -> T:
        """Return the copy on a tensor's device and in its dtype."""
        return self.on(tensor.device, tensor.dtype)

    def on(self, device: torch.device, dtype: torch.dtype = torch.float32) -> T:
        """Return the copy on a device and in a dtype."""
        self._make_copy(device, dtype)
        return self._copies[device, dtype]

    def _make_copy(self, device: torch.device, dtype: torch.dtype) -> None:
        """Make the copy for a device and a dtype, unless there is one."""
        if (device, dtype) not in self._copies:
            with torch.inference_mode(False):  # A copy that is made during validation must serve training too.
                self._copies[device, dtype] = _moved(self.original, device, dtype)

    # `torch.compile` runs this method while it traces, and keeps it out of the graph. The mark is all that the
    # decorator `torch.compiler.assume_constant_result` sets, but that imports the compiler, which takes a second.
    _make_copy._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _moved(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """Return a copy of a tensor, a network or a nest of named tuples, on a device and in a dtype."""
    if isinstance(value, Tensor):
        return value.to(device, dtype if value.is_floating_point() else value.dtype)
    if isinstance(value, nn.Module):
        return copy.deepcopy(value).to(device, dtype)
    return value._make(_moved(part, device, dtype) for part in value)
