"""The focal length that a photo or a video states.

It is given in diagonals of the picture, which neither resizing nor turning changes. Metadata that is damaged or absurd
counts as absent, since the picture can be used without it.
"""

import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from PIL.ExifTags import Base as Tag

from cloaf.errors import InputError
from cloaf.io.images import read_exif

FULL_FRAME_DIAGONAL_MM = math.hypot(36, 24)
MIN_EQUIVALENT_MM = 8
MAX_EQUIVALENT_MM = 3000
SAME_SHAPE_TOLERANCE = 0.02
MM_PER_RESOLUTION_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
INCHES = 2

QUICKTIME_KEY = b"camera.focal_length.35mm_equivalent"
"""How the key ends under which Apple's cameras store it."""
MAX_META_BYTES = 1 << 20
_PARENTS_OF_META = {b"": (b"moov",), b"moov": (b"trak", b"udta"), b"trak": (b"udta",), b"udta": ()}
"""For each kind of atom, those within it that may hold a `meta` atom."""
_TEXT_TYPE = 1
_INTEGER_TYPES = (21, 22)


def photo_focal_length(path: Path) -> float | None:
    """Return the focal length in a photo's EXIF, in diagonals, or None if it has none or has been cropped since."""
    with suppress(InputError, TypeError, ValueError, ArithmeticError):
        tags, size = read_exif(path)
        taken_size = (tags.get(Tag.ExifImageWidth) or size[0], tags.get(Tag.ExifImageHeight) or size[1])
        # A crop changes the field of view by an amount that nothing records.
        if not math.isclose(_elongation(size), _elongation(taken_size), rel_tol=SAME_SHAPE_TOLERANCE):
            return None
        return _in_diagonals(float(tags.get(Tag.FocalLengthIn35mmFilm) or _equivalent_from_sensor(tags)))
    return None


def video_focal_length(path: Path) -> float | None:
    """Return the focal length in a MOV's or an MP4's QuickTime metadata, in diagonals, or None."""
    # FFmpeg does not report the items in a track's own `meta` atom, which is where an iPhone puts this one.
    with suppress(OSError, ValueError, struct.error), path.open("rb") as stream:
        for start, stop in _meta_atoms(stream, b"", 0, path.stat().st_size):
            millimetres = _equivalent_in_meta(stream, start, stop)
            if millimetres is not None:
                return _in_diagonals(millimetres)
    return None


def _elongation(size: tuple[int, int]) -> float:
    """Return a picture's longer side over its shorter one."""
    return max(size) / min(size)


def _in_diagonals(equivalent_mm: float) -> float | None:
    """Return a 35 mm equivalent focal length in diagonals, or None if no lens has it."""
    is_plausible = MIN_EQUIVALENT_MM <= equivalent_mm <= MAX_EQUIVALENT_MM
    return equivalent_mm / FULL_FRAME_DIAGONAL_MM if is_plausible else None


def _equivalent_from_sensor(tags: dict[int, Any]) -> float:
    """Return the 35 mm equivalent from the real focal length and the sensor's size, or 0 if EXIF lacks either."""
    needed = (Tag.FocalLength, Tag.FocalPlaneXResolution, Tag.ExifImageWidth, Tag.ExifImageHeight)
    if not all(tags.get(tag) for tag in needed):
        return 0.0
    mm_per_unit = MM_PER_RESOLUTION_UNIT.get(tags.get(Tag.FocalPlaneResolutionUnit, INCHES), math.nan)
    pixels_per_mm = float(tags[Tag.FocalPlaneXResolution]) / mm_per_unit
    sensor_diagonal_mm = math.hypot(tags[Tag.ExifImageWidth], tags[Tag.ExifImageHeight]) / pixels_per_mm
    return float(tags[Tag.FocalLength]) * FULL_FRAME_DIAGONAL_MM / sensor_diagonal_mm


def _atoms(stream: BinaryIO, start: int, stop: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield the kind of each atom between two offsets, and where its content starts and stops."""
    while start + 8 <= stop:
        stream.seek(start)
        size, kind = struct.unpack(">I4s", stream.read(8))
        if size == 1:  # The real size follows, in 64 bits.
            (size,) = struct.unpack(">Q", stream.read(8))
        content = stream.tell()
        if not content <= start + size <= stop:
            return
        yield kind, content, start + size
        start += size


def _meta_atoms(stream: BinaryIO, parent: bytes, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Yield where the content of each `meta` atom within a parent starts and stops."""
    for kind, content, end in _atoms(stream, start, stop):
        if kind == b"meta" and end - content < MAX_META_BYTES:
            yield content, end
        elif kind in _PARENTS_OF_META[parent]:
            yield from _meta_atoms(stream, kind, content, end)


def _equivalent_in_meta(stream: BinaryIO, start: int, stop: int) -> float | None:
    """Return the 35 mm equivalent focal length among a `meta` atom's items, or None."""
    stream.seek(start)
    if stream.read(4) == bytes(4):  # In MP4, unlike in MOV, a version and flags come first.
        start += 4
    children = {kind: (content, end) for kind, content, end in _atoms(stream, start, stop)}
    if b"keys" not in children or b"ilst" not in children:
        return None

    # The keys follow a version and a count. An item's kind is the number of its key, from 1.
    keys_start, keys_stop = children[b"keys"]
    keys = [stream.read(end - content) for _, content, end in _atoms(stream, keys_start + 8, keys_stop)]
    wanted = {number.to_bytes(4) for number, key in enumerate(keys, 1) if key.endswith(QUICKTIME_KEY)}
    for kind, content, end in _atoms(stream, *children[b"ilst"]):
        if kind in wanted:
            return _number_in_item(stream.read(end - content))
    return None


def _number_in_item(item: bytes) -> float | None:
    """Return the number in an item's `data` atom, which may hold text or an integer."""
    size, _, value_type, _ = struct.unpack_from(">I4sII", item)
    value = item[16:size]
    if value_type == _TEXT_TYPE:
        return float(value.removesuffix(b"mm"))
    return float(int.from_bytes(value[:8])) if value_type in _INTEGER_TYPES else None
