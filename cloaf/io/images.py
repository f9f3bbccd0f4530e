"""Reading images as people see them, and writing them."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.text import existing_file

IMAGE_SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jfif", ".png", ".webp", ".bmp", ".tif", ".tiff", ".gif", ".avif", ".heic", ".ppm", ".pgm"}
)
# EPS is left out, because Pillow hands it to Ghostscript.
_PLAIN_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "AVIF", "PPM")
MAX_PIXELS = 160_000_000
MAX_BYTES = 1 << 30
WRITE_QUALITY = 92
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


def images_in(folder: Path) -> list[Path]:
    """Return every image below a folder, in a fixed order, without hidden files and folders."""

    def is_hidden(path: Path) -> bool:
        return any(part.startswith(".") for part in path.relative_to(folder).parts)

    images = (path for path in folder.rglob("*") if path.suffix.lower() in IMAGE_SUFFIXES and not path.is_dir())
    return sorted(path for path in images if not is_hidden(path))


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
    Image.init()
    formats = [plain for plain in _PLAIN_FORMATS if plain in Image.OPEN]  # A build of Pillow may lack some.
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(file, formats=formats) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield image
    except Image.DecompressionBombError as error:
        raise InputError(f"{name}: has over {MAX_PIXELS:,} pixels; scale it down") from error
    except Exception as error:  # Damaged data can make a decoder raise anything.
        cause = "unknown format" if isinstance(error, Image.UnidentifiedImageError) else error
        raise InputError(f"{name}: not a readable image ({cause}); save it again as JPEG, PNG or WebP") from error


def _is_deep(image: Image.Image) -> bool:
    """Return whether an image is one channel of more than 8 bits, in integers or floats."""
    return image.mode.startswith(("I", "F"))


def _deep_to_rgb(image: Image.Image) -> NDArray[np.uint8]:
    """Return a deep image scaled to RGB (H, W, 3). Pillow's own conversion would clip it to white."""
    grey = np.nan_to_num(np.asarray(image, np.float32))
    white = next((level for level in _WHITE_LEVELS if grey.max() <= level), grey.max())
    scaled = np.rint(grey.clip(0) * (255 / white)).astype(np.uint8)
    return np.repeat(scaled[..., None], 3, axis=2)
