"""Reading bytes, text and JSON within stated limits."""

import codecs
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path

MAX_JSON_BYTES = 4 << 30
CHUNK_BYTES = 1 << 23
MAX_LFS_POINTER_BYTES = 1024
# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing_file(path: str | Path, limit: int) -> Path:
    """Return the path with `~` expanded, once it is known to be a regular file of 1 to `limit` bytes."""
    path = Path(path).expanduser()
    if not path.is_file():
        cause = "no such file"
        if path.exists():
            cause = "is a folder" if path.is_dir() else "is not a regular file"
        raise InputError(f"{path}: {cause}; give the path of an existing file")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path}: the file is empty; save or download it again")
    if size > limit:
        raise InputError(f"{path}: {size:,} bytes is over the limit of {limit:,} for this kind of file; split it")
    if size < MAX_LFS_POINTER_BYTES and path.read_bytes().startswith(b"version https://git-lfs"):
        raise InputError(f"{path}: this is a Git LFS pointer, not the data; run `git lfs pull`")
    return path


def encoding_of(head: bytes) -> str:
    """Return the encoding of a text from its first four bytes or more. It is UTF-8 unless they show otherwise."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of a leading ASCII character.
    if len(head) > 1 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def strip_marks(text: str) -> str:
    """Return a text without leading byte-order marks, and without the end-of-file marks of DOS."""
    return text.lstrip("\ufeff").rstrip("\x1a")


def read_text(path: str | Path, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, in UTF-8, UTF-16 or UTF-32."""
    text = ""
    with existing_file(path, limit).open("rb") as stream:
        decoder = codecs.getincrementaldecoder(encoding_of(stream.peek(4)))()
        try:
            # Decoded in chunks, a large file is never in memory twice. CPython grows the string in place only in `for`.
            for chunk in iter(lambda: stream.read(CHUNK_BYTES), b""):
                text += decoder.decode(chunk)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            line = text.count("\n") + error.object.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}: line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8") from error
    return strip_marks(text)


def read_json(path: str | Path, trim: Callable[[dict[str, Any]], Any] | None = None) -> Any:
    """Return the value of a JSON file in which no object repeats a key.

    `trim` may replace each object as it is read, so that a large file need not be held whole.
    """

    def build_object(pairs: list[tuple[str, Any]]) -> Any:
        """Return an object's dict. `json` by itself would silently keep the last value of a repeated key."""
        values = dict(pairs)
        if len(values) < len(pairs):
            key = next(key for key, value in pairs if values[key] is not value or pairs.count((key, value)) > 1)
            raise InputError(f"{path}: the key {key!r} appears twice in one object; keep one of them")
        return trim(values) if trim else values

    try:
        return json.loads(read_text(path, MAX_JSON_BYTES), object_pairs_hook=build_object)
    except RecursionError as error:
        raise InputError(f"{path}: the JSON is nested too deeply to be data; check that this is the file") from error
    except InputError:  # It is a ValueError too, and already has its message.
        raise
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON ({error}); correct it or export it again") from error


def write_json(path: str | Path, value: Any, indent: int | None = 2) -> None:
    """Write standard JSON, which has no NaN and no infinity."""
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(value, indent=indent, allow_nan=False) + "\n", encoding="utf-8")
