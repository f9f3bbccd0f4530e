"""Reading bytes, text and JSON within stated limits."""

import codecs
import json
from pathlib import Path
from typing import Any

from cloaf.errors import InputError

MAX_JSON_BYTES = 4 << 30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing_file(path: str | Path, limit: int) -> Path:
    """The path, once it is known to be a regular file of 1 to `limit` bytes."""
    path = Path(path).expanduser()
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "is not a regular file" if path.exists() else "no such file"
        raise InputError(f"{path}: {cause}; give the path of an existing file")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path}: the file is empty; save or download it again")
    if size > limit:
        raise InputError(f"{path}: {size:,} bytes is over the limit of {limit:,} for this kind of file; split it")
    if size < 1024 and path.read_bytes().startswith(b"version https://git-lfs"):
        raise InputError(f"{path}: this is a Git LFS pointer, not the data; run `git lfs pull`")
    return path


def encoding_of(head: bytes) -> str:
    """By the byte-order mark, or by where the zero bytes of leading ASCII fall; UTF-8 otherwise."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) > 1 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: str | Path, limit: int) -> str:
    """Decoded piece by piece, so that a large file is never in memory twice."""
    text = ""
    with existing_file(path, limit).open("rb") as stream:
        decoder = codecs.getincrementaldecoder(encoding_of(stream.peek(4)))()
        try:
            for data in iter(lambda: stream.read(1 << 23), b""):  # CPython grows the string in place only in a `for`
                text += decoder.decode(data)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            line = text.count("\n") + error.object.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}: line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8") from error
    return text.lstrip("\ufeff").rstrip("\x1a")


def read_json(path: str | Path, trim: Any = None) -> Any:
    """Parse JSON. `trim` may replace each object as it is read, so that a large file need not be held whole."""

    def build(pairs: list[tuple[str, Any]]) -> Any:
        found = dict(pairs)
        if len(found) < len(pairs):
            key = next(key for key, value in pairs if found[key] is not value or pairs.count((key, value)) > 1)
            raise InputError(f"{path}: the key {key!r} appears twice in one object; keep one of them")
        return trim(found) if trim else found

    try:
        return json.loads(read_text(path, MAX_JSON_BYTES), object_pairs_hook=build)
    except RecursionError as error:
        raise InputError(f"{path}: the JSON is nested too deeply to be data; check that this is the file") from error
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON ({error}); correct it or export it again") from error


def write_json(path: str | Path, value: Any, indent: int | None = 2) -> None:
    from cloaf.io.atomic import atomic_path

    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(value, indent=indent, allow_nan=False) + "\n", encoding="utf-8")
