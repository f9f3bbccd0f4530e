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
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "AVIF", "PPM")  # not EPS, which Pillow hands to Ghostscript
MAX_PIXELS = 160_000_000
MAX_BYTES = 1 << 30


@contextmanager
def only_plain_formats() -> Iterator[None]:
    """For libraries that open images with Pillow themselves."""
    Image.init()
    known = Image.ID.copy()
    Image.ID[:] = [kind for kind in known if kind in (*_FORMATS, "TGA")]
    try:
        yield
    finally:
        Image.ID[:] = known


@contextmanager
def _opened(source: str | Path | bytes) -> Iterator[Image.Image]:
    name = "a cached image" if isinstance(source, bytes) else source
    stream = io.BytesIO(source) if isinstance(source, bytes) else existing_file(source, MAX_BYTES)
    Image.init()
    formats = [kind for kind in _FORMATS if kind in Image.OPEN]
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(stream, formats=formats) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield image
    except Image.DecompressionBombError as error:
        raise InputError(f"{name}: has over {MAX_PIXELS:,} pixels; scale it down") from error
    except Exception as error:  # decoders raise all sorts on damaged data
        cause = "unknown format" if isinstance(error, Image.UnidentifiedImageError) else error
        raise InputError(f"{name}: not a readable image ({cause}); save it again as JPEG, PNG or WebP") from error


def read_image(source: str | Path | bytes) -> NDArray[np.uint8]:
    """RGB (H, W, 3), turned upright by its EXIF tag. Transparency is laid over white; deep images are scaled."""
    with _opened(source) as image:
        ImageOps.exif_transpose(image, in_place=True)
        return _rgb(image)


def read_depth(path: Path) -> NDArray[np.float32]:
    """(H, W) metres, from floats in metres or from 16-bit integers in millimetres."""
    with _opened(path) as image:
        mode, depth = image.mode, np.asarray(image, np.float32)
    if mode[0] not in "IF":
        raise InputError(
            f"{path}: has 8 bits a channel, so it is a picture of depth; save floats, or 16-bit millimetres"
        )
    return np.nan_to_num(depth) * np.float32(1 if mode == "F" else 1e-3)


def image_size(path: Path) -> tuple[int, int]:
    """The upright width and height, without decoding."""
    with _opened(path) as image:
        sideways = image.getexif().get(ExifTags.Base.Orientation, 1) > 4 and image.format != "TIFF"  # TIFF's is applied
        return (image.height, image.width) if sideways else image.size


def _rgb(image: Image.Image) -> NDArray[np.uint8]:
    if image.mode[0] in "IF":  # Pillow's own conversion clips these to white
        grey = np.nan_to_num(np.asarray(image, np.float32))
        full = next((top for top in (1, 255, 4095, 65535) if grey.max() <= top), grey.max())
        return np.repeat(np.rint(grey.clip(0) * (255 / full)).astype(np.uint8)[..., None], 3, 2)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.array(image if image.mode == "RGB" else image.convert("RGB"))


def images_in(folder: Path) -> list[Path]:
    """Every image below a folder, in a fixed order, without hidden files and folders."""
    found = (path for path in folder.rglob("*") if path.suffix.lower() in IMAGE_SUFFIXES and not path.is_dir())
    return sorted(path for path in found if not any(part.startswith(".") for part in path.relative_to(folder).parts))


def write_image(path: str | Path, image: NDArray[np.uint8]) -> None:
    with atomic_path(path) as scratch:
        Image.fromarray(image).save(scratch, quality=92)


def encode_jpeg(image: NDArray[np.uint8], quality: int) -> bytes:
    stream = io.BytesIO()
    Image.fromarray(image).save(stream, "JPEG", quality=quality)
    return stream.getvalue()
