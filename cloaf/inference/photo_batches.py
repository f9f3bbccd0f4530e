"""The photos of a folder, in batches.

A fit takes little longer for thirty people than for one, and the repair spreads its rows over the cores. So people are
located in several photos side by side, and then fitted and repaired together.
"""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.intrinsics import guess_intrinsics, size_of
from cloaf.errors import InputError
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.inferred import Inferred
from cloaf.io.images import count_pixels, files_in, is_picture, naming_memory_errors, read_image
from cloaf.io.video import is_video
from cloaf.progress import progress_bar
from cloaf.threads import threaded_map

log = logging.getLogger(__name__)

MAX_PHOTOS = 32
MAX_PIXELS = 50_000_000
"""A batch's images stay in memory until they are drawn, so large photos come in small batches."""


class Photo(NamedTuple):
    """An image whose people have been located."""

    name: str
    image: NDArray[np.uint8]
    people: list[DetectedPerson]
    stated: NDArray | None = None
    """Its intrinsics (3, 3) in pixels, if anything states them."""

    @property
    def intrinsics(self) -> NDArray:
        """The intrinsics (3, 3) that are stated, or else the usual guess."""
        return guess_intrinsics(size_of(self.image.shape)) if self.stated is None else self.stated


Outcome = tuple[NDArray[np.uint8], Inferred] | InputError
"""A picture's image and its people, or what was wrong with it."""


@dataclass
class PhotoJob:
    """One pass over the pictures of a folder, or over a single one."""

    source: Path
    locate: Callable[[NDArray[np.uint8], str, int, Path], Photo]
    """Finds the people in an image, given its name, its number and its file. Several threads call it."""
    solve: Callable[[list[Photo]], list[Inferred]]
    """Estimates and repairs the bodies of some photos."""
    batch_size: int

    def run(self) -> Iterator[Outcome]:
        """Yield each picture's outcome, in order. After Ctrl-C, those that have been located are still yielded."""
        paths = _pictures_in(self.source) if self.source.is_dir() else [self.source]
        with progress_bar(len(paths), "infer", "image") as bar:
            for batch in _in_batches(paths, self.batch_size):
                located = []
                try:
                    # Reading an image mutes warnings for a while, and threads that overlap would leave them muted.
                    with warnings.catch_warnings():
                        for photo in threaded_map(self._read, batch):
                            located.append(photo)
                            bar.update()
                except KeyboardInterrupt:
                    yield from self._outcomes(located)
                    raise
                yield from self._outcomes(located)

    def _read(self, numbered_path: tuple[int, Path]) -> Photo | InputError:
        """Return a picture with its people located, or what was wrong with it."""
        number, path = numbered_path
        name = path.name if path == self.source else path.relative_to(self.source).as_posix()
        try:
            image = read_image(path)
            with naming_memory_errors(name, image.shape[1], image.shape[0]):
                return self.locate(image, name, number, path)
        except InputError as error:
            return error

    def _outcomes(self, located: list[Photo | InputError]) -> list[Outcome]:
        """Return the outcomes of a batch, in its order."""
        photos = [photo for photo in located if isinstance(photo, Photo)]
        solved = iter(self._solve_usable(photos))
        return [next(solved) if isinstance(photo, Photo) else photo for photo in located]

    def _solve_usable(self, photos: list[Photo]) -> list[Outcome]:
        """Return the outcomes of some photos. If they fail together, each is tried alone, to find the one at fault."""
        if not photos:
            return []
        height, width = photos[0].image.shape[:2]
        try:
            with naming_memory_errors(photos[0].name, width, height):
                results = self.solve(photos)
        except InputError as error:
            if len(photos) == 1:
                return [error]
            return [outcome for photo in photos for outcome in self._solve_usable([photo])]
        return [(photo.image, inferred) for photo, inferred in zip(photos, results, strict=True)]


def _pictures_in(folder: Path) -> list[Path]:
    """Return the pictures below a folder, and warn of the videos among them. Raise InputError if there are none."""
    files = files_in(folder)
    videos = [path for path in files if is_video(path)]
    if videos:
        log.warning("%s: left out %d videos, such as %s; give each on its own", folder, len(videos), videos[0].name)
    pictures = [path for path in files if is_picture(path)]
    if not pictures:
        raise InputError(f"{folder}: holds no images; give a folder of JPEG, PNG or WebP files, or one video")
    return pictures


def _in_batches(paths: Iterable[Path], max_photos: int) -> Iterator[list[tuple[int, Path]]]:
    """Yield the pictures with their numbers, in batches that have at most `MAX_PIXELS` or else only one picture."""
    batch: list[tuple[int, Path]] = []
    batch_pixels = 0
    for number, path in enumerate(paths):
        pixels = 0
        with suppress(InputError):  # A bad file is reported when it is read.
            pixels = count_pixels(path)
        if batch and (len(batch) == max_photos or batch_pixels + pixels > MAX_PIXELS):
            yield batch
            batch = []
            batch_pixels = 0
        batch.append((number, path))
        batch_pixels += pixels
    if batch:
        yield batch
