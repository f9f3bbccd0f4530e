"""Running the networks on a folder's first photos while Python is still importing the rest of `cloaf infer`.

Imports take half of the time for two dozen photos, and keep only one core busy. Meanwhile another runs MoveNet on the
inputs that the finder is likely to ask for first. A result is used only for the very same pixels, so a wrong guess
changes nothing. Whatever goes wrong here is ignored, since the run itself will meet it and report it.
"""

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NoReturn, Self

from numpy.typing import NDArray

from cloaf.inference.detector_inputs import FINE_INPUT_SIDE, INPUT_SIDE, has_fine_detail, padded, resized
from cloaf.inference.interpreters import MULTIPOSE_WEIGHTS, THUNDER_WEIGHTS, Interpreters, interpreters_of
from cloaf.inference.settings import InferenceSettings
from cloaf.io.images import IMAGE_SUFFIXES, count_pixels, read_image
from cloaf.threads import thread_count

# The photos and their labels are read twice, which pays only while they are small.
MAX_PHOTOS = 32
MAX_PIXELS = 10_000_000
MAX_LABEL_BYTES = 1_000_000
SWITCH_INTERVAL_S = 0.0005
"""The thread needs the GIL for a moment between two images. By default it would wait 5 ms each time."""


class HeadStart:
    """A context in which the results that were computed early are kept. It ends the thread that computes them."""

    def __init__(self, source: Path, settings: InferenceSettings) -> None:
        self.source = source
        self.settings = settings
        has_other_finder = settings.keypoints or settings.landmarks or os.environ.get("CLOAF_LANDMARKS")
        self._can_help = thread_count() > 1 and settings.device in ("auto", "cpu") and not has_other_finder
        self._interpreters: Interpreters | None = None
        self._thread: threading.Thread | None = None
        self._has_ended = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._has_ended = True
        if self._thread is not None:
            self._thread.join()

    def detect(self) -> None:
        """Start the detector on whole photos, unless there are boxes. This needs no torch."""
        if self._can_help and not self.settings.boxes:
            self._start(MULTIPOSE_WEIGHTS, lambda: _detector_inputs(self._first_photos()))

    def look_in_boxes(self) -> None:
        """Start the keypoint network on the user's boxes, if there are any and keypoints are needed."""
        if self._can_help and self.settings.boxes and (self.settings.eft or not self.settings.checkpoint):
            self._start(THUNDER_WEIGHTS, self._crops)

    def _start(self, weights: Path, prepare_inputs: Callable[[], Iterable[NDArray]]) -> None:
        """Start a thread that runs a network on some inputs. Files are read here, and resampled in that thread."""
        logging.disable(logging.WARNING)
        try:
            with suppress(Exception):
                self._interpreters = interpreters_of(weights, convert=_give_up)
                thread = threading.Thread(target=self._anticipate, args=(self._interpreters, prepare_inputs()))
                thread.start()
                self._thread = thread
        finally:
            logging.disable(logging.NOTSET)

    def _anticipate(self, interpreters: Interpreters, inputs: Iterable[NDArray]) -> None:
        """Run a network on the inputs, until the finder starts to call it."""
        usual_interval = sys.getswitchinterval()
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        with suppress(Exception):
            for image in inputs:
                if self._has_ended or interpreters.has_been_called:
                    break
                interpreters.anticipate(image)
        sys.setswitchinterval(usual_interval)

    def _first_photos(self) -> dict[Path, NDArray]:
        """Return the first images that lie directly in the folder, or the one image that is the source."""
        files = sorted(self.source.iterdir()) if self.source.is_dir() else [self.source]
        paths = [path for path in files if path.suffix.lower() in IMAGE_SUFFIXES and not path.name.startswith(".")]
        photos = {}
        num_pixels = 0
        for path in paths[:MAX_PHOTOS]:
            with suppress(Exception):
                num_pixels += count_pixels(path)
                if num_pixels > MAX_PIXELS:
                    break
                photos[path] = read_image(path)
        return photos

    def _crops(self) -> Iterable[NDArray]:
        """Return the plain crop of every box, and then the mirrored ones, which the finder needs of upright people."""
        from cloaf.datasets.crops import View, crop
        from cloaf.hps.models.movenet import IMAGE_SIZE
        from cloaf.inference.annotated import AnnotatedPeople

        labels = Path(self.settings.boxes or "")
        if not labels.is_file() or labels.stat().st_size > MAX_LABEL_BYTES:
            return []
        annotated = AnnotatedPeople(labels, with_keypoints=False, keypoint_names=self.settings.keypoint_names)
        boxes = []
        for path, image in self._first_photos().items():
            boxes += [(image, person.box) for person in annotated.in_image(path.name, path)]
        views = (View(), View(flip=True))
        return (crop(image, box, IMAGE_SIZE, view).permute(1, 2, 0).numpy() for view in views for image, box in boxes)


def _detector_inputs(photos: dict[Path, NDArray]) -> Iterator[NDArray]:
    """Yield the inputs that the detector gets for every photo, whoever is in it."""
    for image in photos.values():
        yield padded(resized(image, INPUT_SIDE))
        if has_fine_detail(image):
            yield padded(resized(image, FINE_INPUT_SIDE))


def _give_up() -> NoReturn:
    """Stand in for a network's conversion, which needs torch and so has to wait for the run itself."""
    raise LookupError("the network is not in the cache yet")
