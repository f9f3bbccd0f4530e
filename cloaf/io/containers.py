"""Opening a data file by its content, whatever its name.

A *container* is a file in one of the general formats npz, npy, pickle, joblib, torch and JSON, or a BVH file. Its
*content* is built of dicts, lists, scalars and NumPy arrays. Its *head* is its first few bytes, which tell the format.
Nothing in the file is ever run.
"""

import bz2
import gzip
import io
import lzma
import math
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from cloaf.errors import InputError, raise_if_out_of_memory
from cloaf.io.text import encoding_of, existing_file, read_json
from cloaf.io.unpickle import READ_BYTES, Unpickler, is_legacy_torch, load_legacy_torch, storage_from

MAX_BYTES = 16 << 30
"""The limit on a file's size, and on what it unpacks to."""
MAX_RATIO = 500
"""Past `ANY_RATIO_BYTES`, a file may unpack to at most this many times its size."""
ANY_RATIO_BYTES = 1 << 30
HEAD_BYTES = 64
ZIP_MAGIC = b"PK"
PICKLE_OPCODES = b"\x80(}]c"
"""A pickle of data starts with one of these: its protocol, a mark, an empty dict, an empty list or a class."""


def read_container(path: str | Path, limit: int = MAX_BYTES) -> Any:
    """Return the content of a file that has at most `limit` bytes, before and after it is unpacked."""
    path = existing_file(path, limit)
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        try:
            unpacked_limit = min(limit, max(ANY_RATIO_BYTES, MAX_RATIO * path.stat().st_size))
            return _read_content(path, stream, unpacked_limit)
        except InputError:
            raise
        except Exception as error:  # Damaged data can make a decoder raise anything.
            raise_if_out_of_memory(error, path)
            cause = f"{type(error).__name__}: {str(error)[:100]}"
            raise InputError(f"{path}: is truncated or damaged ({cause}); save or download it again") from error


def as_text(value: Any) -> str:
    """Return a string that may have been saved as bytes, in an array, or as the `repr` of bytes."""
    while isinstance(value, np.ndarray | list) and np.size(value):
        value = np.ravel(value)[0]
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
    return text.strip().removeprefix("b'").removesuffix("'")


def _read_content(path: Path, stream: IO[bytes], limit: int) -> Any:
    """Return a file's content, from the reader that its head calls for."""
    head = stream.read(HEAD_BYTES)
    stream.seek(0)
    if head.startswith(ZIP_MAGIC):
        return _read_zip(path, limit)
    if head.startswith(npy.MAGIC_PREFIX):
        return _read_npy(stream, path.stat().st_size)
    if is_legacy_torch(head):
        return load_legacy_torch(stream)
    if compression := compression_of(head):
        unpacked = _LimitedReader(compression.open(stream), limit)
        return Unpickler(io.BufferedReader(unpacked)).load()

    text = head.decode(encoding_of(head), "ignore").lstrip("\ufeff \t\r\n")
    is_pickle = head[:1] in PICKLE_OPCODES
    if text.upper().startswith("HIERARCHY"):
        from cloaf.io.bvh import read_bvh  # Its rotations need Numba, which is slow to import.

        return read_bvh(path)
    if not is_pickle and text[:1] in ("{", "[", ""):  # A head of nothing but white space may lead to JSON too.
        return read_json(path)
    if text.startswith(("//", "/*", "#", "```")):
        raise InputError(f"{path}: starts with a comment or a Markdown fence, which no pose file may have; delete that")
    if not is_pickle:
        cause = "is a web page" if text.startswith("<") else "is not an npz, npy, pickle, torch, JSON or BVH file"
        raise InputError(f"{path}: {cause}; check that this is the file that you meant, or download it again")
    return Unpickler(stream).load()


def _read_npy(stream: IO[bytes], limit: int) -> Any:
    """Return an array of at most `limit` bytes. `np.load` would allocate what a header claims, and run pickles."""
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    if dtype.hasobject:
        objects = Unpickler(stream).load()
        return objects.item() if objects.ndim == 0 else objects  # `np.save` wraps a dict in an array with no axes.
    num_bytes = math.prod(shape) * dtype.itemsize
    if not 0 <= num_bytes <= limit:
        raise EOFError("the file ends inside an array")
    values = np.frombuffer(stream.read(num_bytes), dtype)
    return values.reshape(shape, order="F" if is_fortran else "C").copy()


def _read_zip(path: Path, limit: int) -> Any:
    """Return the content of a torch file, or the arrays of an npz file by name."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > limit:
            raise ValueError("it unpacks to more than the size limit")
        if pickle_name := torch_pickle_name(members):
            return _read_torch_zip(archive, pickle_name)
        arrays = [member for member in members if member.filename.endswith(".npy")]
        if members and not arrays:
            raise InputError(f"{path}: is a zip archive of other files; unpack it and give one of them")
        return {
            member.filename.removesuffix(".npy"): _read_npy(archive.open(member), member.file_size) for member in arrays
        }


def torch_pickle_name(members: list[zipfile.ZipInfo]) -> str | None:
    """Return the name of the pickle in an archive that torch wrote, or None for any other archive."""
    return next((member.filename for member in members if member.filename.endswith("/data.pkl")), None)


def _read_torch_zip(archive: zipfile.ZipFile, pickle_name: str) -> Any:
    """Return the content of `NAME/data.pkl`, whose tensors are views of the storages in `NAME/data/`."""
    folder = pickle_name.removesuffix(".pkl")
    storages: dict[str, np.ndarray] = {}

    def load_storage(key: str, kind: str, count: int) -> np.ndarray:
        if key not in storages:
            storages[key] = storage_from(archive.read(f"{folder}/{key}"), kind)
        return storages[key]

    return Unpickler(io.BytesIO(archive.read(pickle_name)), load_storage).load()


# Compressed pickles, as joblib writes them


class Compression(NamedTuple):
    """How to read and write one compressed format."""

    open: Callable[[IO[bytes]], Any]
    compress: Callable[[bytes], bytes]


def compression_of(head: bytes) -> Compression | None:
    """Return the compression that a file's head shows, or None if it shows none."""
    by_magic = {
        b"x": Compression(_ZlibReader, zlib.compress),
        b"\x1f\x8b": Compression(gzip.open, gzip.compress),
        b"BZh": Compression(bz2.open, bz2.compress),
        b"\xfd7zXZ": Compression(lzma.open, lzma.compress),
    }
    return next((compression for magic, compression in by_magic.items() if head.startswith(magic)), None)


class _ZlibReader(io.RawIOBase):
    """A reader of one bare zlib stream, which is joblib's default and has no `open` in the standard library."""

    def __init__(self, source: IO[bytes]) -> None:
        self.source = source
        self.decompressor = zlib.decompressobj()

    def read(self, size: int = -1) -> bytes:
        """Return at most `size` unpacked bytes, and none only at the end."""
        while not self.decompressor.eof:
            compressed = self.decompressor.unconsumed_tail or self.source.read(1 << 16)
            data = self.decompressor.decompress(compressed, size)
            if data or not compressed:
                return data
        return b""


class _LimitedReader(io.RawIOBase):
    """A stream that raises ValueError once its source has given more than `limit` bytes."""

    def __init__(self, source: Any, limit: int) -> None:
        self.source = source
        self.bytes_left = limit

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Fill the start of a buffer, and return the number of bytes."""
        data = self.source.read(min(len(buffer), READ_BYTES))
        self.bytes_left -= len(data)
        if self.bytes_left < 0:
            raise ValueError("it unpacks to more than the size limit")
        buffer[: len(data)] = data
        return len(data)
