"""Opening a data file by its content, whatever its name: npz, npy, pickle, joblib, torch, JSON or BVH.

The result is built of dicts, lists, scalars and NumPy arrays. Nothing in the file is ever run.
"""

import bz2
import gzip
import io
import lzma
import math
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from cloaf.errors import InputError
from cloaf.io.text import encoding_of, existing_file, read_json
from cloaf.io.unpickle import TORCH_MAGIC, Unpickler, load_legacy_torch, storage_from

MAX_BYTES = 16 << 30
"""Of a file, and of what it unpacks to."""
MAX_RATIO = 500
"""Past 1 GiB, a file may unpack to at most this many times its size."""


class _Inflating(io.RawIOBase):
    """joblib's default compression: one bare zlib stream."""

    def __init__(self, source: IO[bytes]) -> None:
        self.source, self.inflater = source, zlib.decompressobj()

    def read(self, size: int = -1) -> bytes:
        while not self.inflater.eof:
            packed = self.inflater.unconsumed_tail or self.source.read(1 << 16)
            if (data := self.inflater.decompress(packed, size)) or not packed:
                return data
        return b""


COMPRESSIONS: dict[bytes, tuple[Any, Any]] = {
    b"x": (_Inflating, zlib.compress),
    b"\x1f\x8b": (gzip.open, gzip.compress),
    b"BZh": (bz2.open, bz2.compress),
    b"\xfd7zXZ": (lzma.open, lzma.compress),
}


class _Bounded(io.RawIOBase):
    def __init__(self, source: Any, limit: int) -> None:
        self.source, self.left = source, limit

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.source.read(min(len(buffer), 1 << 24))
        self.left -= len(data)
        if self.left < 0:
            raise ValueError("it unpacks to more than the size limit")
        buffer[: len(data)] = data
        return len(data)


def _array(stream: IO[bytes], size: int) -> Any:
    version = npy.read_magic(stream)
    shape, fortran, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        objects = Unpickler(stream).load()
        return objects.item() if objects.ndim == 0 else objects
    if not 0 <= (wanted := math.prod(shape) * dtype.itemsize) <= size:
        raise EOFError("the file ends inside an array")
    return np.frombuffer(stream.read(wanted), dtype).reshape(shape, order="F" if fortran else "C").copy()


def _archive(path: Path, limit: int) -> Any:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > limit:
            raise ValueError("it unpacks to more than the size limit")
        if pickled := next((m.filename for m in members if m.filename.endswith("/data.pkl")), None):
            storages: dict[str, np.ndarray] = {}

            def storage(key: str, kind: str, count: int) -> np.ndarray:
                if key not in storages:
                    storages[key] = storage_from(archive.read(f"{pickled.removesuffix('.pkl')}/{key}"), kind)
                return storages[key]

            return Unpickler(io.BytesIO(archive.read(pickled)), storage).load()
        arrays = [member for member in members if member.filename.endswith(".npy")]
        if members and not arrays:
            raise InputError(f"{path}: is a zip archive of other files; unpack it and give one of them")
        return {m.filename.removesuffix(".npy"): _array(archive.open(m), m.file_size) for m in arrays}


def _content(path: Path, stream: IO[bytes], limit: int) -> Any:
    head = stream.read(64)
    stream.seek(0)
    if head.startswith(b"PK"):
        return _archive(path, limit)
    if head.startswith(npy.MAGIC_PREFIX):
        return _array(stream, path.stat().st_size)
    if TORCH_MAGIC.to_bytes(10, "little") in head[:32]:
        return load_legacy_torch(stream)
    for magic, (unpack, _) in COMPRESSIONS.items():
        if head.startswith(magic):
            return Unpickler(io.BufferedReader(_Bounded(unpack(stream), limit))).load()
    text = head.decode(encoding_of(head), "ignore").lstrip("\ufeff \t\r\n")
    if text[:9].upper() == "HIERARCHY":
        from cloaf.io.bvh import read_bvh

        return read_bvh(path)
    if head[:1] not in b"\x80(}]c" and text[:1] in ("{", "[", ""):
        return read_json(path)
    if text.startswith(("//", "/*", "#", "```")):
        raise InputError(f"{path}: starts with a comment or a Markdown fence, which no pose file may have; delete that")
    if head[:1] not in b"\x80(}]c":
        cause = "is a web page" if text.startswith("<") else "is not an npz, npy, pickle, torch, JSON or BVH file"
        raise InputError(f"{path}: {cause}; check that this is the file that you meant, or download it again")
    return Unpickler(stream).load()


def read_container(path: str | Path, limit: int = MAX_BYTES) -> Any:
    path = existing_file(path, limit)
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        try:
            return _content(path, stream, min(limit, max(1 << 30, MAX_RATIO * path.stat().st_size)))
        except InputError:
            raise
        except Exception as error:  # damaged data can make a decoder raise anything
            cause = f"{type(error).__name__}: {str(error)[:100]}"
            raise InputError(f"{path}: is truncated or damaged ({cause}); save or download it again") from error


def as_text(value: Any) -> str:
    """A string that may have been saved as bytes, in an array, or as the `repr` of bytes."""
    while isinstance(value, np.ndarray | list) and np.size(value):
        value = np.ravel(value)[0]
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
    return text.strip().removeprefix("b'").removesuffix("'")
