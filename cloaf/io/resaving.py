"""Saving a file's content again, in the kind of container that it came in."""

import codecs
import io
import json
import pickle
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from cloaf.io.bvh import Bvh
from cloaf.io.containers import PICKLE_OPCODES, ZIP_MAGIC, compression_of, torch_pickle_name
from cloaf.io.text import encoding_of
from cloaf.io.unpickle import is_legacy_torch, restore_types

HEAD_BYTES = 256
"""Enough of a file to show its format, and how its JSON is indented."""


def resave(content: Any, like: Path, path: Path) -> None:
    """Write content to `path` with the format, compression, encoding and indentation of the file `like`.

    joblib's files become plain pickles, compressed as before, which joblib loads too. Raises ValueError if the content
    holds an object that was never rebuilt; see `restore_types`.
    """
    with like.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    encoding = encoding_of(head)
    if not head.startswith(codecs.BOM_UTF8):
        encoding = encoding.removesuffix("-sig")  # It would add a byte-order mark that the file did not have.
    if isinstance(content, Bvh):
        path.write_bytes(content.text().encode(encoding))
        return

    content = restore_types(content)
    members = []
    if head.startswith(ZIP_MAGIC):
        with zipfile.ZipFile(like) as archive:
            members = archive.infolist()

    if torch_pickle_name(members) or is_legacy_torch(head):
        import torch

        torch.save(content, path, _use_new_zipfile_serialization=bool(members))
    elif members:
        write_npz(path, content, members[0].compress_type)
    elif head.startswith(npy.MAGIC_PREFIX):
        path.write_bytes(_npy_bytes(content))
    elif compression := compression_of(head):
        path.write_bytes(compression.compress(pickle.dumps(content, protocol=4)))
    elif head[:1] in PICKLE_OPCODES:
        # The protocol stays, because the program that reads the file may run on Python 2.
        protocol = head[1] if head.startswith(pickle.PROTO) else 0
        path.write_bytes(pickle.dumps(content, protocol))
    else:
        first_indent = re.search(r"[\[{]\r?\n([ \t]+)", head.decode(encoding, "ignore"))
        text = json.dumps(content, indent=first_indent[1] if first_indent else None, default=np.ndarray.tolist)
        path.write_bytes(text.encode(encoding))


def write_npz(path: Path, arrays: Mapping[str, Any], compression: int = zipfile.ZIP_STORED) -> None:
    """Write an npz file with any keys. `np.savez` would take an array called `file` for its own argument."""
    with zipfile.ZipFile(path, "w") as archive:
        for key, value in arrays.items():
            archive.writestr(zipfile.ZipInfo(f"{key}.npy"), _npy_bytes(value), compression)


def _npy_bytes(value: Any) -> bytes:
    """Return a value as an npy file. What is not an array is stored as one object, so that a list stays a list."""
    if isinstance(value, np.ndarray):
        array = value
    else:
        array = np.empty((), object)
        array[()] = value
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()
