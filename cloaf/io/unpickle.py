"""Unpickling that runs none of a file's code.

Only plain containers, NumPy arrays and torch tensors are rebuilt, each by a *builder* of this module that checks its
arguments. Every other class or function that a pickle names becomes a *stand-in*, which keeps its state and does
nothing. That also lets us read the arrays inside chumpy and SciPy objects without those packages' code.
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
MAX_TENSOR_VALUES = MAX_ARRAY_BYTES // 8
MAX_SPARSE_VALUES = 100_000_000
"""A sparse matrix is made dense only if it then has fewer values than this."""
READ_BYTES = 1 << 24
"""The most that is asked of a stream at once."""
TORCH_MAGIC = 0x1950A86A20F9469CFC6C

StorageLoader = Callable[[str, str, int], NDArray]
"""Returns the flat array behind some tensors, given its key, its kind such as "Float", and its length."""


class Unpickler(pickle._Unpickler):
    """An unpickler that calls only this module's builders.

    It extends the pure-Python one, because joblib's arrays sit between the opcodes and must be read in passing.
    """

    dispatch: ClassVar[dict[int, Any]] = dict(pickle._Unpickler.dispatch)  # type: ignore[misc]
    stack: list[Any]

    def __init__(self, stream: IO[bytes], load_storage: StorageLoader | None = None) -> None:
        # Python 2 pickled an array's bytes as a string, and latin1 maps every byte to itself.
        super().__init__(stream, encoding="latin1")
        self.stream = stream
        self.load_storage = load_storage

    def find_class(self, module: str, name: str) -> Any:
        """Return the builder for a name in a pickle, or else a new stand-in class. Nothing is imported."""
        module = _PYTHON2_MODULES.get(module, module)
        module = module.replace("._core.", ".core.")  # NumPy 2 renamed this package.
        origin = f"{module}.{name}"
        if origin in _BUILDERS:
            return _seal(_BUILDERS[origin])
        base = _Dtype if origin == "numpy.dtype" else Inert
        return type("Inert", (base,), {"origin": origin})

    def persistent_load(self, identity: Any) -> NDArray:
        """Return the torch storage that a pickle refers to, and refuse any other reference."""
        if self.load_storage is None or identity[0] != "storage":
            raise pickle.UnpicklingError("it refers to data outside the file")
        _, storage_class, key, _device, count = identity[:5]
        kind = storage_class.origin.rpartition(".")[2].removesuffix("Storage")
        return self.load_storage(str(key), kind, int(count))

    def _load_build(self) -> None:
        """Give an object its state, and replace joblib's placeholder by the array that follows it in the stream."""
        pickle._Unpickler.dispatch[pickle.BUILD[0]](self)  # type: ignore[arg-type]
        top = self.stack[-1]
        if isinstance(top, Inert) and top.origin.endswith("numpy_pickle.NumpyArrayWrapper"):
            self.stack[-1] = self._read_joblib_array(top.state)

    def _read_joblib_array(self, state: dict[str, Any]) -> Any:
        """Return the array that joblib's placeholder with this state describes."""
        dtype = state["dtype"].to_numpy()
        if dtype.hasobject:
            return Unpickler(self.stream).load()
        if state.get("numpy_array_alignment_bytes") is not None:
            padding_bytes = self.stream.read(1)[0]
            self.stream.read(padding_bytes)
        data = _read_exactly(self.stream, math.prod(state["shape"]) * dtype.itemsize)
        return np.frombuffer(data, dtype).reshape(state["shape"], order=state["order"])

    def _load_bytearray(self) -> None:
        """Read a bytearray. The standard library's handler allocates whatever size the file claims."""
        (size,) = struct.unpack("<Q", self.read(8))  # type: ignore[attr-defined]
        self.stack.append(bytearray(self.read(min(size, MAX_ARRAY_BYTES))))  # type: ignore[attr-defined]

    dispatch[pickle.BUILD[0]] = _load_build
    dispatch[pickle.BYTEARRAY8[0]] = _load_bytearray


def _seal(builder: Callable[..., Any]) -> Callable[..., Any]:
    """Return a wrapper for one use, so that a pickle cannot alter the builder by setting its attributes."""
    return lambda *arguments: builder(*arguments)


def _read_exactly(stream: IO[bytes], size: int) -> bytearray:
    """Return `size` bytes. Memory grows with what the file really holds, and not with what it claims."""
    data = bytearray()
    while len(data) < size:
        chunk = stream.read(min(size - len(data), READ_BYTES))
        if not chunk or size > MAX_ARRAY_BYTES:
            raise EOFError("the file ends inside an array")
        data += chunk
    return data


# Stand-ins, and types that remember what a value was


class Inert:
    """A stand-in for an object of the class called `origin`. It accepts all that unpickling does to an object."""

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
    """A stand-in for a dtype. Its pickled state can hide object pointers, so only its name and byte order are taken."""

    def __init__(self, name: str, *flags: Any) -> None:
        self.name = name

    def to_numpy(self) -> np.dtype:
        """Return the dtype, unless it is a structured one."""
        dtype = np.dtype(str(self.name))
        if dtype.kind not in "biufcSUOMm":
            raise pickle.UnpicklingError(f"arrays of type {self.name} are not supported")
        is_big_endian = self.state and self.state[1] == ">"
        return dtype.newbyteorder(">") if is_big_endian else dtype


class TensorArray(np.ndarray):
    """An array that was a torch tensor."""


class SetItems(list):
    """The items of what was a set."""


class DefaultItems(dict):
    """The items of what was a `defaultdict`. Unlike that, it makes no entry when one is missing."""

    def __init__(self, factory: Any) -> None:
        self.factory = factory


# Builders


class _CheckedArray(np.ndarray):
    """An empty array that checks the pickled state that fills it."""

    def __setstate__(self, state: Any) -> None:
        shape, dtype_stand_in, is_fortran, data = state[-4:]  # Old pickles have no version before these.
        dtype = dtype_stand_in.to_numpy()
        # The data is a list of objects, or else a string of bytes.
        size = len(data) if dtype.hasobject else len(_as_bytes(data))
        size_per_value = 1 if dtype.hasobject else dtype.itemsize
        if min(shape, default=0) < 0 or math.prod(shape) * size_per_value != size:
            raise pickle.UnpicklingError("an array's size does not match its data")
        values = list(data) if dtype.hasobject else bytes(_as_bytes(data))
        set_state: Any = super().__setstate__
        set_state((1, tuple(shape), dtype, bool(is_fortran), values))


def _as_bytes(data: Any) -> bytes | bytearray:
    if not isinstance(data, str | bytes | bytearray):
        raise pickle.UnpicklingError("array data is not a string of bytes")
    return data.encode("latin1") if isinstance(data, str) else data


def _build_array(data: Any, dtype: _Dtype, shape: tuple[int, ...], order: Any = "C", axes: Any = None) -> NDArray:
    """Return an array as pickle's protocol 5 stores it. The bytes of a file never become object pointers."""
    if dtype.to_numpy().hasobject:
        values = np.fromiter(data, object, len(data))
    else:
        values = np.frombuffer(_as_bytes(data), dtype.to_numpy()).copy()
    array = values.reshape(shape, order="F" if order == "F" else "C")
    return array if axes is None else array.transpose(axes)


def _build_tensor(storage: NDArray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], *_: Any) -> NDArray:
    """Return a view of a flat storage. The offset and the strides count values, as torch's do."""
    last_index = offset + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    num_values = math.prod(shape)
    if not num_values:
        return np.zeros(shape, storage.dtype).view(TensorArray)
    # `as_strided` checks nothing, and would read any memory that the file points it to.
    if min(offset, *shape, *strides, 0) < 0 or last_index >= storage.size or num_values > MAX_TENSOR_VALUES:
        raise pickle.UnpicklingError("a tensor reaches outside its storage")
    byte_strides = [stride * storage.itemsize for stride in strides]
    return np.lib.stride_tricks.as_strided(storage[offset:], shape, byte_strides).view(TensorArray)


def _build_default_dict(factory: Any = None, *_: Any) -> dict:
    safe_factories = {"builtins.dict": dict, "builtins.list": list}
    return DefaultItems(safe_factories.get(getattr(factory, "origin", "")))


_PYTHON2_MODULES = {"__builtin__": "builtins", "copy_reg": "copyreg"}
_BUILDERS: dict[str, Callable[..., Any]] = {
    "numpy.core.multiarray._reconstruct": lambda *_: _CheckedArray((0,)),
    "numpy.core.multiarray.scalar": lambda dtype, data: _build_array(data, dtype, ())[()],
    "numpy.core.numeric._frombuffer": _build_array,
    "_codecs.encode": lambda text, _: _as_bytes(text),
    "builtins.bytes": lambda: b"",
    "builtins.set": lambda items=(): SetItems(items),
    "collections.OrderedDict": lambda items=(): OrderedDict(items),
    "collections.defaultdict": _build_default_dict,
    "copyreg._reconstructor": lambda stand_in_class, *_: stand_in_class(),
    "torch._utils._rebuild_tensor_v2": _build_tensor,
    "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
    "torch.storage._load_from_bytes": lambda data: load_legacy_torch(io.BytesIO(_as_bytes(data))),
}


# torch's storages

_STORAGE_DTYPES = {
    "Double": "<f8", "Float": "<f4", "Half": "<f2", "BFloat16": "<u2", "Long": "<i8", "Int": "<i4", "Short": "<i2",
    "Char": "i1", "Byte": "u1", "Bool": "?",
}  # fmt: skip


def storage_from(data: bytes | bytearray, kind: str) -> NDArray:
    """Return the values of a torch storage, of a kind such as "Float", as a new flat array."""
    values = np.frombuffer(data, _STORAGE_DTYPES[kind])
    if kind == "BFloat16":  # NumPy lacks this type, which is the upper half of a float32.
        return (values.astype("<u4") << 16).view("<f4")
    return values.copy()


def is_legacy_torch(head: bytes) -> bool:
    """Return whether a file that starts with these bytes has torch's format from before version 1.6."""
    return TORCH_MAGIC.to_bytes(10, "little") in head[:32]


def load_legacy_torch(stream: IO[bytes]) -> Any:
    """Return the content of a file in torch's format from before version 1.6.

    It holds three pickles of header, a pickle of the content, a pickle of the storages' keys, and then their bytes.
    """
    unfilled: dict[str, tuple[str, NDArray]] = {}

    def allocate_storage(key: str, kind: str, count: int) -> NDArray:
        """Return an empty storage for tensors to view. Its bytes come later in the file."""
        if count > MAX_TENSOR_VALUES:
            raise pickle.UnpicklingError("a tensor is too large")
        if key not in unfilled:
            unfilled[key] = (kind, np.empty(count, storage_from(b"", kind).dtype))
        return unfilled[key][1]

    for _ in range(3):
        Unpickler(stream).load()
    content = Unpickler(stream, allocate_storage).load()
    for key in Unpickler(stream).load():
        kind, values = unfilled.pop(key)
        stream.read(8)  # These bytes repeat the storage's length.
        num_bytes = values.size * np.dtype(_STORAGE_DTYPES[kind]).itemsize
        values[:] = storage_from(_read_exactly(stream, num_bytes), kind)
    if unfilled:  # They would show whatever the memory held before.
        raise pickle.UnpicklingError("a tensor has no data")
    return content


# Using what was unpickled


def as_array(value: Any) -> NDArray:
    """Return an array from an array, a list, or the stand-in of a chumpy array or a SciPy sparse matrix."""
    if not isinstance(value, Inert):
        return np.asarray(value)
    state = value.state if isinstance(value.state, dict) else {}
    if value.origin.startswith("chumpy.") and "x" in state:
        return as_array(state["x"])
    if value.origin == "chumpy.reordering.Select":  # This is a slice of another chumpy array.
        selected = as_array(state["a"]).ravel()[as_array(state["idxs"])]
        return selected.reshape(state.get("preferred_shape") or -1)
    shape: Any = state.get("_shape", state.get("shape"))
    if value.origin.startswith("scipy.sparse.") and math.prod(shape) < MAX_SPARSE_VALUES:
        class_name = value.origin.rpartition(".")[2]
        return _sparse_to_dense(state, shape, layout=class_name[:3])
    raise ValueError(f"it is a pickled {value.origin}, not an array")


def _sparse_to_dense(state: dict[str, Any], shape: tuple[int, ...], layout: str) -> NDArray:
    """Return the matrix that the state of a "coo", "csr" or "csc" matrix describes, with every index checked."""
    dense = np.zeros(shape)
    if layout == "coo":
        indices = tuple(state.get("coords") or (state["row"], state["col"]))
    else:
        # `indptr` tells how many entries each row has in CSR, and each column in CSC.
        counts = np.diff(state["indptr"]).clip(0, len(state["indices"]))
        major = np.repeat(np.arange(len(counts)), counts)
        indices = (major, state["indices"]) if layout == "csr" else (state["indices"], major)
    np.add.at(dense, indices, state["data"])
    return dense


def restore_types(value: Any, memo: dict[int, Any] | None = None) -> Any:
    """Return unpickled content with its own types again, ready to be saved. Raises ValueError if it holds a stand-in.

    `memo` has the results so far by `id`, so that an object that the file refers to twice stays one object.
    """
    memo = {} if memo is None else memo
    if id(value) not in memo:
        memo[id(value)] = _restore_one(value, memo)
    return memo[id(value)]


def _restore_one(value: Any, memo: dict[int, Any]) -> Any:
    """Return `restore_types` of a value that is not in the memo yet."""
    if isinstance(value, _Dtype):
        return value.to_numpy()
    if isinstance(value, Inert) or callable(value):
        origin = getattr(value, "origin", "function")
        raise ValueError(f"it holds a pickled {origin}, which cannot be rebuilt without running its code")
    if isinstance(value, TensorArray):
        import torch

        return torch.from_numpy(np.array(value))
    if isinstance(value, np.ndarray):
        array = np.asarray(value)
        if not array.dtype.hasobject:
            return array
        objects = (restore_types(item, memo) for item in array.flat)
        return np.fromiter(objects, object, array.size).reshape(array.shape)
    if isinstance(value, dict):
        items = [(restore_types(key, memo), restore_types(item, memo)) for key, item in value.items()]
        return defaultdict(value.factory, items) if isinstance(value, DefaultItems) else type(value)(items)
    if isinstance(value, list | tuple | set | frozenset):
        collection: Any = set if isinstance(value, SetItems) else type(value)
        return collection(restore_types(item, memo) for item in value)
    return value
