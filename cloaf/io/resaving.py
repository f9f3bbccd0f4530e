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
from cloaf.io.containers import COMPRESSIONS
from cloaf.io.text import encoding_of
from cloaf.io.unpickle import TORCH_MAGIC, restored


def _npy(value: Any) -> bytes:
    if not isinstance(value, np.ndarray):
        value, inner = np.empty((), object), value
        value[()] = inner
    np.save(stream := io.BytesIO(), value)
    return stream.getvalue()


def write_npz(path: Path, arrays: Mapping[str, Any], compression: int = zipfile.ZIP_STORED) -> None:
    """Not `np.savez`: it would take an array that the user called `file` for its own argument."""
    with zipfile.ZipFile(path, "w") as archive:
        for key, value in arrays.items():
            archive.writestr(zipfile.ZipInfo(f"{key}.npy"), _npy(value), compression)


def resave(content: Any, like: Path, path: Path) -> None:
    """joblib's files become plain pickles, packed as before, which joblib loads too.

    Raises ValueError as `restored` does.
    """
    with like.open("rb") as stream:
        head = stream.read(256)
    encoding = encoding_of(head) if head.startswith(codecs.BOM_UTF8) else encoding_of(head).removesuffix("-sig")
    if isinstance(content, Bvh):
        path.write_bytes(content.text().encode(encoding))
        return
    content, members = restored(content), []
    if head.startswith(b"PK"):
        with zipfile.ZipFile(like) as archive:
            members = archive.infolist()
    if (
        any(member.filename.endswith("/data.pkl") for member in members)
        or TORCH_MAGIC.to_bytes(10, "little") in head[:32]
    ):
        import torch

        torch.save(content, path, _use_new_zipfile_serialization=bool(members))
    elif members:
        write_npz(path, content, members[0].compress_type)
    elif head.startswith(npy.MAGIC_PREFIX):
        path.write_bytes(_npy(content))
    elif pack := next((pack for magic, (_, pack) in COMPRESSIONS.items() if head.startswith(magic)), None):
        path.write_bytes(pack(pickle.dumps(content, 4)))
    elif head[:1] in b"\x80(}]c":
        path.write_bytes(pickle.dumps(content, head[1] if head[:1] == b"\x80" else 0))
    else:
        indent = re.search(r"[\[{]\r?\n([ \t]+)", head.decode(encoding, "ignore"))
        path.write_bytes(json.dumps(content, indent=indent and indent[1], default=np.ndarray.tolist).encode(encoding))
