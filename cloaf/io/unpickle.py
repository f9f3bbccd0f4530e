"""Unpickling that runs none of a file's code.

Only plain containers, NumPy arrays and torch tensors are rebuilt. Every other class or function that a pickle names
becomes an inert stand-in that keeps its state and does nothing, which also lets us read the arrays inside chumpy and
SciPy objects without those packages' code.
"""

import io
import math
import pickle
import struct
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from typing import IO, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

MAX_ARRAY_BYTES = 16 << 30


class Inert:
    """Stands in for an object of the class called `origin`."""

    origin = ""
    state: Any = None

    def __init__(self, *arguments: Any, **options: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        pass

    def append(self, value: Any) -> None:
        pass


class _Dtype(Inert):
    """A dtype's pickled state can hide object pointers, so only its name and byte order are taken."""

    def __init__(self, name: str, *flags: Any) -> None:
        self.name = name

    def built(self) -> np.dtype:
        dtype = np.dtype(str(self.name))
        if dtype.kind not in "biufcSUOMm":
            raise pickle.UnpicklingError(f"arrays of type {self.name} are not supported")
        return dtype.newbyteorder(">") if self.state and self.state[1] == ">" else dtype


def _raw(data: Any) -> bytes | bytearray:
    if not isinstance(data, str | bytes | bytearray):
        raise pickle.UnpicklingError("array data is not a string of bytes")
    return data.encode("latin1") if isinstance(data, str) else data


def _from_buffer(data: Any, dtype: _Dtype, shape: tuple[int, ...], order: Any = "C", axes: Any = None) -> NDArray:
    if dtype.built().hasobject:
        flat = np.fromiter(data, object, len(data))
    else:
        flat = np.frombuffer(_raw(data), dtype.built()).copy()
    array = flat.reshape(shape, order="F" if order == "F" else "C")
    return array if axes is None else array.transpose(axes)


class _PendingArray(np.ndarray):
    """An array that checks the state that it is given."""

    def __setstate__(self, state: Any) -> None:
        shape, dtype, fortran, data = state[-4:]
        kind = dtype.built()
        size = len(data) if kind.hasobject else len(_raw(data))
        if min(shape, default=0) < 0 or math.prod(shape) * (1 if kind.hasobject else kind.itemsize) != size:
            raise pickle.UnpicklingError("an array's size does not match its data")
        setter: Any = super().__setstate__
        setter((1, tuple(shape), kind, bool(fortran), list(data) if kind.hasobject else bytes(_raw(data))))


class TensorArray(np.ndarray):
    """What was a torch tensor."""


class SetItems(list):
    """What was a set."""


def _default_dict(factory: Any = None, *_: Any) -> dict:
    known = {"builtins.dict": dict, "builtins.list": list}.get(getattr(factory, "origin", ""))
    return DefaultItems(known)


class DefaultItems(dict):
    """What was a `defaultdict`. Unlike that, it makes no entry when one is missing."""

    def __init__(self, factory: Any) -> None:
        self.factory = factory


def _tensor(storage: NDArray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], *rest: Any) -> NDArray:
    reach = offset + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    if not math.prod(shape):
        return np.zeros(shape, storage.dtype).view(TensorArray)
    if min(offset, *shape, *strides, 0) < 0 or reach >= storage.size or math.prod(shape) > MAX_ARRAY_BYTES // 8:
        raise pickle.UnpicklingError("a tensor reaches outside its storage")
    return np.lib.stride_tricks.as_strided(storage[offset:], shape, [step * storage.itemsize for step in strides]).view(
        TensorArray
    )


def _sealed(function: Callable[..., Any]) -> Callable[..., Any]:
    """A wrapper for one use, so that a pickle cannot alter the function by setting its attributes."""
    return lambda *arguments: function(*arguments)


_STORAGES = {
    "Double": "<f8", "Float": "<f4", "Half": "<f2", "BFloat16": "<u2", "Long": "<i8", "Int": "<i4", "Short": "<i2",
    "Char": "i1", "Byte": "u1", "Bool": "?",
}  # fmt: skip
_BUILDERS: dict[str, Callable[..., Any]] = {
    "numpy.core.multiarray._reconstruct": lambda *_: _PendingArray((0,)),
    "numpy.core.multiarray.scalar": lambda dtype, data: _from_buffer(data, dtype, ())[()],
    "numpy.core.numeric._frombuffer": _from_buffer,
    "_codecs.encode": lambda text, _: _raw(text),
    "builtins.bytes": lambda: b"",
    "builtins.set": lambda items=(): SetItems(items),
    "collections.OrderedDict": lambda items=(): OrderedDict(items),
    "collections.defaultdict": _default_dict,
    "copyreg._reconstructor": lambda kind, *_: kind(),
    "torch._utils._rebuild_tensor_v2": _tensor,
    "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
    "torch.storage._load_from_bytes": lambda data: load_legacy_torch(io.BytesIO(_raw(data))),
}


class Unpickler(pickle._Unpickler):
    """The pure-Python unpickler, because joblib's arrays sit between the opcodes and must be read in passing."""

    dispatch: ClassVar[dict[int, Any]] = dict(pickle._Unpickler.dispatch)  # type: ignore[misc]
    stack: list[Any]

    def __init__(self, stream: IO[bytes], storage: Callable[[str, str, int], NDArray] | None = None) -> None:
        super().__init__(stream, encoding="latin1")
        self.stream, self.storage = stream, storage

    def find_class(self, module: str, name: str) -> Any:
        module = {"__builtin__": "builtins", "copy_reg": "copyreg"}.get(module, module).replace("._core.", ".core.")
        origin = f"{module}.{name}"
        if origin in _BUILDERS:
            return _sealed(_BUILDERS[origin])
        return type("Inert", (_Dtype if origin == "numpy.dtype" else Inert,), {"origin": origin})

    def persistent_load(self, identity: Any) -> NDArray:
        if self.storage is None or identity[0] != "storage":
            raise pickle.UnpicklingError("it refers to data outside the file")
        _, kind, key, _, count = identity[:5]
        return self.storage(str(key), kind.origin.rpartition(".")[2].removesuffix("Storage"), int(count))

    def _build(self) -> None:
        pickle._Unpickler.dispatch[pickle.BUILD[0]](self)  # type: ignore[arg-type]
        built = self.stack[-1]
        if isinstance(built, Inert) and built.origin.endswith("numpy_pickle.NumpyArrayWrapper"):
            self.stack[-1] = self._joblib_array(built.state)

    def _joblib_array(self, state: dict[str, Any]) -> Any:
        dtype = state["dtype"].built()
        if dtype.hasobject:
            return Unpickler(self.stream).load()
        if state.get("numpy_array_alignment_bytes") is not None:
            self.stream.read(self.stream.read(1)[0])
        data = _read_exactly(self.stream, math.prod(state["shape"]) * dtype.itemsize)
        return np.frombuffer(data, dtype).reshape(state["shape"], order=state["order"])

    def _bytearray(self) -> None:
        (size,) = struct.unpack("<Q", self.read(8))  # type: ignore[attr-defined]
        self.stack.append(bytearray(self.read(min(size, MAX_ARRAY_BYTES))))  # type: ignore[attr-defined]

    dispatch[pickle.BUILD[0]] = _build
    dispatch[pickle.BYTEARRAY8[0]] = _bytearray  # the original allocates whatever size the file claims


def _read_exactly(stream: IO[bytes], size: int) -> bytearray:
    """Memory grows with what the file really holds, not with what it claims."""
    data = bytearray()
    while len(data) < size:
        piece = stream.read(min(size - len(data), 1 << 24))
        if not piece or size > MAX_ARRAY_BYTES:
            raise EOFError("the file ends inside an array")
        data += piece
    return data


def storage_from(data: bytes | bytearray, kind: str) -> NDArray:
    values = np.frombuffer(data, _STORAGES[kind])
    return (values.astype("<u4") << 16).view("<f4") if kind == "BFloat16" else values.copy()


TORCH_MAGIC = 0x1950A86A20F9469CFC6C


def load_legacy_torch(stream: IO[bytes]) -> Any:
    """torch's format before version 1.6: three pickles of header, the content, and then the storages."""
    storages: dict[str, tuple[str, NDArray]] = {}

    def storage(key: str, kind: str, count: int) -> NDArray:
        if count > MAX_ARRAY_BYTES // 8:
            raise pickle.UnpicklingError("a tensor is too large")
        if key not in storages:
            storages[key] = kind, np.empty(count, storage_from(b"", kind).dtype)
        return storages[key][1]

    for _ in range(3):
        Unpickler(stream).load()
    content = Unpickler(stream, storage).load()
    for key in Unpickler(stream).load():
        kind, values = storages.pop(key)
        stream.read(8)
        values[:] = storage_from(_read_exactly(stream, values.size * np.dtype(_STORAGES[kind]).itemsize), kind)
    if storages:
        raise pickle.UnpicklingError("a tensor has no data")
    return content


def as_array(value: Any) -> NDArray:
    """An array from an array, a list, or the stand-in of a chumpy array or a SciPy sparse matrix."""
    if not isinstance(value, Inert):
        return np.asarray(value)
    state = value.state if isinstance(value.state, dict) else {}
    if value.origin.startswith("chumpy.") and "x" in state:
        return as_array(state["x"])
    if value.origin == "chumpy.reordering.Select":
        return as_array(state["a"]).ravel()[as_array(state["idxs"])].reshape(state.get("preferred_shape") or -1)
    shape: Any = state.get("_shape", state.get("shape"))
    if value.origin.startswith("scipy.sparse.") and math.prod(shape) < 1e8:
        dense, layout = np.zeros(shape), value.origin.rpartition(".")[2][:3]
        if layout == "coo":
            places = tuple(state.get("coords") or (state["row"], state["col"]))
        else:
            counts = np.diff(state["indptr"]).clip(0, len(state["indices"]))
            places = (np.repeat(np.arange(len(counts)), counts), state["indices"])[:: 1 if layout == "csr" else -1]
        np.add.at(dense, places, state["data"])
        return dense
    raise ValueError(f"it is a pickled {value.origin}, not an array")


def restored(value: Any, done: dict[int, Any] | None = None) -> Any:
    """Unpickled content with its own types again, ready to be saved. Raises ValueError if it holds a stand-in."""
    done = {} if done is None else done
    if id(value) not in done:
        done[id(value)] = _restored(value, done)
    return done[id(value)]


def _restored(value: Any, done: dict[int, Any]) -> Any:
    if isinstance(value, _Dtype):
        return value.built()
    if isinstance(value, Inert) or callable(value):
        raise ValueError(
            f"it holds a pickled {getattr(value, 'origin', 'function')}, "
            "which cannot be rebuilt without running its code"
        )
    if isinstance(value, TensorArray):
        import torch

        return torch.from_numpy(np.array(value))
    if isinstance(value, np.ndarray):
        array = np.asarray(value)
        if array.dtype.hasobject:
            array = np.fromiter((restored(item, done) for item in array.flat), object, array.size).reshape(array.shape)
        return array
    if isinstance(value, dict):
        items = [(restored(key, done), restored(item, done)) for key, item in value.items()]
        return defaultdict(value.factory, items) if isinstance(value, DefaultItems) else type(value)(items)
    if isinstance(value, list | tuple | set | frozenset):
        return (set if isinstance(value, SetItems) else type(value))(restored(item, done) for item in value)
    return value
