"""A picture's size and EXIF orientation, from the start of its file.

A dataset has up to millions of pictures. Pillow takes ten times as long to open a JPEG, and decodes a whole PNG to look
for its EXIF, so the headers of those two formats are read here. Anything unusual is left to Pillow.
"""

import struct
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from cloaf.errors import InputError
from cloaf.io.images import image_size

UPRIGHT = 1
"""EXIF's orientation for pixels that are stored as they are shown."""
FIRST_SIDEWAYS_ORIENTATION = 5
"""This orientation, and those up to 8, exchange the width and the height."""
ORIENTATION_TAG = 0x0112
TIFF_SHORT = 3
TIFF_ENTRY_BYTES = 12
JPEG_MAGIC = b"\xff\xd8"
PNG_MAGIC = b"\x89PNG\r\n\x1a\n"
EXIF_PREFIX = b"Exif\0\0"
JPEG_FRAME_MARKERS = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
JPEG_METADATA_MARKER = 0xE1
JPEG_SCAN_MARKER = 0xDA
PNG_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
XMP_ORIENTATION = b"tiff:Orientation"
MAX_METADATA_BYTES = 1 << 20


class Header(NamedTuple):
    """A picture's upright size in pixels, and how its stored pixels are turned to be shown."""

    width: int
    height: int
    orientation: int = UPRIGHT


UNREADABLE = Header(0, 0)


def read_header(path: str | Path) -> Header:
    """Return a picture's header, or `UNREADABLE`."""
    with suppress(OSError, ValueError, struct.error), open(path, "rb") as stream:  # noqa: PTH123
        magic = stream.read(len(PNG_MAGIC))
        if magic.startswith(JPEG_MAGIC):
            return _read_jpeg(stream)
        if magic == PNG_MAGIC:
            return _read_png(stream)
    with suppress(InputError):
        return Header(*image_size(Path(path)))
    return UNREADABLE


def _read_jpeg(stream: BinaryIO) -> Header:
    """Return the header from a JPEG's segments, or raise a ValueError."""
    stream.seek(len(JPEG_MAGIC))
    width = height = 0
    orientation = None
    has_xmp_orientation = False
    while True:
        prefix, marker, length = struct.unpack(">BBH", stream.read(4))
        if prefix != 0xFF or marker == 0xFF or length < 2:
            raise ValueError("not a segment")
        if marker == JPEG_SCAN_MARKER:
            break
        segment = stream.read(length - 2)
        if marker in JPEG_FRAME_MARKERS:
            height, width = struct.unpack_from(">HH", segment, 1)
        elif marker == JPEG_METADATA_MARKER and segment.startswith(EXIF_PREFIX):
            orientation = orientation or _exif_orientation(segment)
        elif marker == JPEG_METADATA_MARKER:
            has_xmp_orientation |= XMP_ORIENTATION in segment
    if orientation is None and has_xmp_orientation:
        raise ValueError("the orientation is in XMP")
    return _upright_header(width, height, orientation)


def _read_png(stream: BinaryIO) -> Header:
    """Return the header from the chunks before a PNG's pixels, or raise a ValueError."""
    width = height = 0
    orientation = None
    while True:
        length, kind = struct.unpack(">I4s", stream.read(8))
        if kind == b"IDAT":
            return _upright_header(width, height, orientation)
        if length > MAX_METADATA_BYTES:
            raise ValueError("the chunk is too long")
        chunk = stream.read(length + 4)  # A checksum ends it.
        if kind == b"IHDR":
            width, height = struct.unpack_from(">II", chunk)
        elif kind == b"eXIf":
            orientation = _exif_orientation(chunk)
        elif kind in PNG_TEXT_CHUNKS and (chunk.startswith(b"Raw profile type exif") or XMP_ORIENTATION in chunk):
            raise ValueError("the orientation is in a text chunk")


def _exif_orientation(exif: bytes) -> int | None:
    """Return the orientation in the first directory of EXIF data, which is laid out as a TIFF file is."""
    tiff = exif.removeprefix(EXIF_PREFIX)
    byte_order = "<" if tiff.startswith(b"II") else ">"
    (directory,) = struct.unpack_from(f"{byte_order}I", tiff, 4)
    (num_entries,) = struct.unpack_from(f"{byte_order}H", tiff, directory)
    for entry in range(num_entries):
        offset = directory + 2 + TIFF_ENTRY_BYTES * entry
        tag, kind, _, value = struct.unpack_from(f"{byte_order}HHIH", tiff, offset)
        if tag == ORIENTATION_TAG:
            if kind != TIFF_SHORT:
                raise ValueError("the orientation is not a short integer")
            return value if 1 <= value <= 8 else UPRIGHT
    return None


def _upright_header(stored_width: int, stored_height: int, orientation: int | None) -> Header:
    """Return the header of pixels with this size and orientation."""
    if not stored_width or not stored_height:
        raise ValueError("it has no size")
    if orientation is not None and orientation >= FIRST_SIDEWAYS_ORIENTATION:
        return Header(stored_height, stored_width, orientation)
    return Header(stored_width, stored_height, orientation or UPRIGHT)
