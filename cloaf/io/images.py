"""Reading images as people see them, and writing them."""

import io
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pi_heif import register_heif_opener
from PIL import ExifTags, Image, ImageOps

from cloaf.errors import InputError, is_out_of_memory
from cloaf.io.atomic import atomic_path
from cloaf.io.text import existing_file

log = logging.getLogger(__name__)
IMAGE_SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".webp", ".bmp", ".tif", ".tiff", ".gif", ".avif"}
    | {".heic", ".heif", ".hif", ".ppm", ".pgm", ".pbm", ".pnm"}
)
RAW_SUFFIXES = frozenset(
    {".dng", ".cr2", ".cr3", ".crw", ".nef", ".nrw", ".arw", ".raf", ".orf", ".rw2", ".pef", ".srw"}
)
"""Cameras' raw files. Most are TIFF inside, in which Pillow would find only the thumbnail."""
UNREAD_SUFFIXES = RAW_SUFFIXES | {
    ".jxl",
    ".jp2",
    ".j2k",
    ".jxr",
    ".tga",
    ".pcx",
    ".psd",
    ".xcf",
    ".exr",
    ".hdr",
    ".qoi",
}
"""Pictures that are not read. A folder's are listed all the same, so that each is reported."""
_LABEL_SUFFIXES = frozenset({".json", ".txt", ".xml", ".npz", ".npy", ".pkl"})
"""These lie beside images in their thousands, so they are not opened to see whether they are images too."""
# EPS is left out, because Pillow hands it to Ghostscript.
_PLAIN_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "AVIF", "HEIF", "PPM")
MAX_PIXELS = 160_000_000
MAX_BYTES = 1 << 30
WRITE_QUALITY = 92
DECODING_BYTES_PER_PIXEL = 12
"""The most that a decoder needs for its own work, beside the image."""
_DECODER_MEMORY_PHRASES = ("out of memory", "insufficient memory", "memory allocation error", "bad_alloc")
"""What OpenCV and the decoders say, each in an error class of its own."""
_WHITE_LEVELS = (1, 255, 4095, 65535)
"""The value of white in images of floats, and of 8, 12 and 16 bits."""


def read_image(source: str | Path | bytes) -> NDArray[np.uint8]:
    """Return an image as RGB (H, W, 3), turned upright by its EXIF tag. Transparency is laid over white."""
    with _open_image(source) as image:
        ImageOps.exif_transpose(image, in_place=True)
        if _is_deep(image):
            return _deep_to_rgb(image)
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            return np.array(Image.alpha_composite(white, image.convert("RGBA")).convert("RGB"))
        return np.array(image if image.mode == "RGB" else image.convert("RGB"))


def read_depth(path: Path) -> NDArray[np.float32]:
    """Return a depth map (H, W) in metres, from floats in metres or from 16-bit integers in millimetres."""
    with _open_image(path) as image:
        depth = np.asarray(image, np.float32)
    if not _is_deep(image):
        raise InputError(
            f"{path}: has 8 bits a channel, so it is a picture of depth; save floats, or 16-bit millimetres"
        )
    metres_per_unit = np.float32(1 if image.mode == "F" else 1e-3)
    return np.nan_to_num(depth) * metres_per_unit


def image_size(path: Path) -> tuple[int, int]:
    """Return an image's upright width and height in pixels, without decoding it."""
    with _open_image(path) as image:
        # EXIF's orientations 5 to 8 swap the axes. For TIFF, Pillow has already done so.
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        is_sideways = orientation > 4 and image.format != "TIFF"
        return (image.height, image.width) if is_sideways else image.size


def count_pixels(path: Path) -> int:
    """Return an image's number of pixels, from its header alone."""
    with _open_image(path) as image:
        return image.width * image.height


def read_exif(path: Path) -> tuple[dict[int, Any], tuple[int, int]]:
    """Return the EXIF tags that say how a photo was taken, and its stored width and height."""
    with _open_image(path) as image:
        return dict(image.getexif().get_ifd(ExifTags.IFD.Exif)), image.size


def images_in(folder: Path) -> list[Path]:
    """Return every picture below a folder, in a fixed order, whether it can be read or not."""
    return [path for path in files_in(folder) if is_picture(path)]


def files_in(folder: Path) -> list[Path]:
    """Return the files below a folder, in a fixed order, without hidden ones. Links to folders are followed."""

    def warn(error: OSError) -> None:
        log.warning("skipped %s: the folder cannot be listed (%s)", error.filename, error.strerror)

    if not folder.is_dir():
        return []
    files = []
    for parent, subfolders, names in os.walk(folder, onerror=warn, followlinks=True):
        here = Path(parent)
        subfolders[:] = [name for name in subfolders if not name.startswith(".") and not _leads_back(here / name)]
        files += [here / name for name in names if not name.startswith(".")]
    return sorted(files)


def _leads_back(folder: Path) -> bool:
    """Return whether a folder is a link to one that it lies in, so that following it would never end."""
    if not folder.is_symlink():
        return False
    target = folder.resolve()
    return any(parent.resolve().is_relative_to(target) for parent in folder.parents)


def is_picture(path: Path) -> bool:
    """Return whether a file is a picture by its suffix or, as with a download that has none, by its content."""
    suffix = path.suffix.lower()
    if suffix in IMAGE_SUFFIXES or suffix in UNREAD_SUFFIXES:
        return True
    if suffix in _LABEL_SUFFIXES or not path.is_file():
        return False
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_readable_formats()):
            return True
    except Exception as error:  # As in `_open_image`.
        return isinstance(error, Image.DecompressionBombError)


@contextmanager
def naming_memory_errors(name: str | Path, width: int, height: int) -> Iterator[None]:
    """Turn running out of memory in the work on one image into an InputError that says so."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        says_so = any(phrase in str(error).lower() for phrase in _DECODER_MEMORY_PHRASES)
        if not says_so and not is_out_of_memory(error):
            raise
        raise InputError(
            f"{name}: ran out of memory on its {width} x {height} pixels; allow more memory, or scale it down"
        ) from error


def write_image(path: str | Path, image: NDArray[np.uint8]) -> None:
    """Write an RGB image (H, W, 3) in the format that the path's suffix names."""
    with atomic_path(path) as scratch:
        Image.fromarray(image).save(scratch, quality=WRITE_QUALITY)


def encode_jpeg(image: NDArray[np.uint8], quality: int) -> bytes:
    """Return an RGB image (H, W, 3) as the bytes of a JPEG file."""
    stream = io.BytesIO()
    Image.fromarray(image).save(stream, "JPEG", quality=quality)
    return stream.getvalue()


@contextmanager
def only_plain_formats() -> Iterator[None]:
    """Keep Pillow to the formats that we read and TGA, for libraries that open textures with it themselves."""
    Image.init()
    all_formats = Image.ID.copy()
    Image.ID[:] = [name for name in all_formats if name in (*_PLAIN_FORMATS, "TGA")]
    try:
        yield
    finally:
        Image.ID[:] = all_formats


@contextmanager
def _open_image(source: str | Path | bytes) -> Iterator[Image.Image]:
    """Yield an image that is not decoded yet. Any error within the block is blamed on the file."""
    name = "a cached image" if isinstance(source, bytes) else source
    file = io.BytesIO(source) if isinstance(source, bytes) else existing_file(source, MAX_BYTES)
    if isinstance(file, Path) and file.suffix.lower() in RAW_SUFFIXES:
        raise InputError(f"{name}: is a camera's raw file; develop it to JPEG, PNG or WebP")
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(file, formats=_readable_formats()) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            with naming_memory_errors(name, *image.size):
                try:
                    yield image
                except OSError:
                    # Some decoders report a failed allocation as damaged data. If that is the cause, this fails too.
                    np.empty(DECODING_BYTES_PER_PIXEL * image.width * image.height, np.uint8)
                    raise
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{name}: ran out of memory on opening it; allow more memory, or scale it down") from error
    except Image.DecompressionBombError as error:
        raise InputError(f"{name}: has over {MAX_PIXELS:,} pixels; scale it down") from error
    except Exception as error:  # Damaged data can make a decoder raise anything.
        cause = "unknown format" if isinstance(error, Image.UnidentifiedImageError) else error
        raise InputError(f"{name}: not a readable image ({cause}); save it again as JPEG, PNG or WebP") from error


@cache
def _readable_formats() -> tuple[str, ...]:
    """Return the plain formats that this build of Pillow has, once HEIF is among them."""
    Image.init()
    register_heif_opener()
    return tuple(plain for plain in _PLAIN_FORMATS if plain in Image.OPEN)


def _is_deep(image: Image.Image) -> bool:
    """Return whether an image is one channel of more than 8 bits, in integers or floats."""
    return image.mode.startswith(("I", "F"))


def _deep_to_rgb(image: Image.Image) -> NDArray[np.uint8]:
    """Return a deep image scaled to RGB (H, W, 3). Pillow's own conversion would clip it to white."""
    grey = np.nan_to_num(np.asarray(image, np.float32))
    white = next((level for level in _WHITE_LEVELS if grey.max() <= level), grey.max())
    scaled = np.rint(grey.clip(0) * (255 / white)).astype(np.uint8)
    return np.repeat(scaled[..., None], 3, axis=2)
