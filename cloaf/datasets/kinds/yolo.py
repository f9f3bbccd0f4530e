"""`kind: yolo`: YOLO-pose's labels, which are a text file for each image with a line for each person.

A line holds a class, the box's centre and size, and then x, y and perhaps a flag for each point. A prediction's line
may end in a score. Lengths are shares of the upright picture. The dataset's YAML file, if there is one, describes the
points and names the classes.
"""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import numpy as np
import yaml
from numpy.typing import NDArray

from cloaf.body.skeleton import MIRRORED_KEYPOINTS
from cloaf.datasets.kinds.base import CategorySettings, FileDatasetSettings, expect_layout
from cloaf.datasets.people import LOW_SCORE, MIN_CONFIDENCE, NO_KEYPOINTS, LabelOptions, PeopleTable, numbers_in
from cloaf.datasets.records import Records
from cloaf.datasets.skeletons import BY_COUNT, REMEDY, listed_names
from cloaf.errors import InputError
from cloaf.io.folders import list_folder
from cloaf.io.text import read_text
from cloaf.settings import UserPath

MAX_BYTES = 16 << 20
NOMINAL_PIXELS = 10_000
"""Shares are read as the pixels of a square with this side, which opening the dataset stretches to each picture."""
TO_NOMINAL_PIXELS = np.array([NOMINAL_PIXELS, NOMINAL_PIXELS, 1], np.float32)
MAX_BOX_SHARE = 2.0
"""A box's numbers that are larger than this are not shares."""
BOX_COLUMNS = 5
NOT_LABELS = ("classes", "readme", "license", "labels", "train", "val", "valid", "test")
"""The stems, up to a first dot, of other text files that lie in YOLO's folders."""
LINE_REMEDY = "give a class, the box's centre and size, and x, y and perhaps a flag for each keypoint"


class YoloSettings(CategorySettings, FileDatasetSettings):
    """`path` is a folder such as `labels/val`, or the one that holds `labels` and `images`."""

    kind: Literal["yolo"] = "yolo"
    images: UserPath | None = None
    """By default the folder that has `images` in its path in place of `labels`, or else that of the labels."""

    def image_folder(self) -> Path:
        labels = _labels_folder(self.path)
        return self.images or parallel_folder(labels, "labels", "images") or labels

    def input_files(self) -> list[Path]:
        """Return the labels, and the YAML file if there is one."""
        files = yolo_files(self.path)
        if not files:
            raise InputError(f"{self.path}: is no folder of <image>.txt files; give YOLO's, such as `labels/val`")
        description = _find_description(_labels_folder(self.path))
        return [*files, description] if description else files

    def read(self) -> Records:
        return read_yolo(self.path, self.label_options())


class _Description(NamedTuple):
    """What a dataset's YAML file says."""

    shape: tuple[int, ...] = ()
    """The number of points, and of values for each."""
    class_names: Mapping[int, str] = MappingProxyType({})
    keypoint_names: Mapping[int, tuple[str, ...]] = MappingProxyType({})
    """These are the names of the points, for each class."""
    is_coco_order: bool = True
    """False if the points pair up, left with right, otherwise than COCO's."""


def parallel_folder(path: Path, word: str, other_word: str) -> Path | None:
    """Return the existing path that has `other_word` in place of this one's last folder called `word`, or None."""
    parts = list(path.absolute().parts)
    places = [place for place, part in enumerate(parts) if part.lower() == word]
    if not places:
        return None
    for spelling in (other_word, other_word.title(), other_word.upper()):
        parts[places[-1]] = spelling
        if Path(*parts).exists():
            return Path(*parts)
    return None


def yolo_files(path: Path) -> list[Path]:
    """Return the label files below a folder, in a fixed order."""
    files = []
    for entry in list_folder(_labels_folder(path)):
        if entry.suffix.lower() == ".txt":
            if entry.name.partition(".")[0].lower() not in NOT_LABELS:
                files.append(entry)
        elif not entry.is_symlink() and entry.is_dir():
            files += yolo_files(entry)
    return files


def read_yolo(path: Path, options: LabelOptions) -> Records:
    """Return the people of a folder of label files, or of one file. An image is named without its extension."""
    folder = _labels_folder(path) if path.is_dir() else path.parent
    description = _read_description(_find_description(folder))
    people = PeopleTable(path, options)
    files = yolo_files(path) if path.is_dir() else [path]
    for file in files:
        if file.is_file() and not file.stat().st_size:  # An image with nobody in it has an empty file.
            continue
        image = file.relative_to(folder).as_posix()[: -len(file.suffix)]
        for number, line in enumerate(read_text(file, MAX_BYTES).splitlines(), start=1):
            words = _words_of(line)
            if words:
                where = f"{file}: line {number}"
                _add_person(numbers_in(words, where, LINE_REMEDY), image, where, description, people)

    records = people.usable_records(image_size=[NOMINAL_PIXELS, NOMINAL_PIXELS])
    records.coordinates = "shares"
    return records


def _labels_folder(path: Path) -> Path:
    """Return the folder of labels, for a path that is either that or the dataset's root."""
    return next((path / name for name in ("labels", "Labels") if (path / name).is_dir()), path)


def _words_of(line: str) -> list[str]:
    """Return a line's numbers as text. A spreadsheet may have parted them by commas, or written decimal commas."""
    line = line.partition("#")[0].replace('"', "").replace("\N{MINUS SIGN}", "-")
    words = line.replace(";", " ").split()
    if "," not in line:
        return words
    has_decimal_commas = len(words) >= BOX_COLUMNS and "." not in line and not words[0].endswith(",")
    if has_decimal_commas:
        return [word.replace(",", ".") for word in words]
    return line.replace(",", " ").split()


def _add_person(values: NDArray, image: str, where: str, description: _Description, people: PeopleTable) -> None:
    """Add the person of one line, or count why they are left out."""
    if len(values) < BOX_COLUMNS or not float(values[0]).is_integer():
        raise InputError(f"{where} does not start with a class and a box; {LINE_REMEDY}")
    centre = values[1:3]
    size = values[3:BOX_COLUMNS]
    if values[1:BOX_COLUMNS].max() > MAX_BOX_SHARE:
        raise InputError(f"{where} has its box in pixels; divide x by the picture's width, and y by its height")

    category = int(values[0])
    if not _is_person(category, description, people.options):
        people.skip_category(description.class_names.get(category, category))
        return
    points, score = _split_points(values[BOX_COLUMNS:], where, description, people.options)
    if score < MIN_CONFIDENCE:
        people.skipped[LOW_SCORE] += 1
        return

    keypoints = NO_KEYPOINTS
    if len(points):
        names = description.keypoint_names.get(category, ())
        keypoints = people.pick(points, where, names, BY_COUNT if description.is_coco_order else {})
    rectangle = np.concatenate([centre - size / 2, size])
    people.add(image, keypoints * TO_NOMINAL_PIXELS, NOMINAL_PIXELS * rectangle)


def _is_person(category: int, description: _Description, options: LabelOptions) -> bool:
    """Return whether a class is one of people. If neither the user nor the names tell, class 0 is."""
    names = description.class_names
    is_told = options.categories is not None or any(options.is_person(*item) for item in names.items())
    return options.is_person(category, names.get(category)) if is_told else category == 0


def _split_points(
    values: NDArray, where: str, description: _Description, options: LabelOptions
) -> tuple[NDArray, float]:
    """Return the points (K, 3) and the score in what follows a line's box. Without a score, it is 1."""
    if len(values) <= 1:
        return np.zeros((0, 3)), values[0] if len(values) else 1.0
    if description.shape:
        shapes = [description.shape]
    else:
        counts = BY_COUNT if options.keypoint_names is None else [len(listed_names(options.keypoint_names))]
        shapes = [(count, width) for count in counts for width in (3, 2)]

    for count, width in shapes:
        num_scores = len(values) - count * width
        # A flag is never followed by a score of over 1, which is how a line that lost a value would end.
        if num_scores == 0 or (num_scores == 1 and values[-1] <= 1):
            points = np.ones((count, 3))
            points[:, :width] = values[: count * width].reshape(count, width)
            return points, values[-1] if num_scores else 1.0
    if options.boxes_only:
        return np.zeros((0, 3)), 1.0
    expected = " or ".join(f"{count} x {width}" for count, width in shapes[:2])
    raise InputError(
        f"{where} has {len(values)} numbers after its box, and not {expected}; correct the line, or {REMEDY}"
    )


def _find_description(labels: Path) -> Path | None:
    """Return the YAML file with a `kpt_shape` that lies with the labels, or up to two folders above them."""
    labels = labels.absolute()
    for folder in (labels, *labels.parents[:2]):
        for file in sorted([*folder.glob("*.yaml"), *folder.glob("*.yml")]):
            is_small = file.is_file() and file.stat().st_size < MAX_BYTES
            if is_small and b"kpt_shape" in file.read_bytes().replace(b"\0", b""):  # So UTF-16 reads as ASCII.
                return file
    return None


def _read_description(path: Path | None) -> _Description:
    """Return what a YAML file says of the points and the classes."""
    if path is None:
        return _Description()
    try:
        content = yaml.safe_load(read_text(path, MAX_BYTES))
    except yaml.YAMLError as error:
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"{path}: is not valid YAML ({cause}); correct it, or move it away from the labels") from error

    with expect_layout("YOLO's dataset file", path):
        count, width = map(int, content["kpt_shape"])
        if width not in (2, 3):
            raise InputError(f"{path}: `kpt_shape` gives {width} values for each keypoint; it must give 2 or 3")
        class_names = {number: str(name) for number, name in _by_class(content.get("names")).items()}
        keypoint_names = {
            number: tuple(map(str, names)) for number, names in _by_class(content.get("kpt_names")).items()
        }
        # Some tools write the identity for `flip_idx`, which says nothing.
        pairs = content.get("flip_idx") or list(range(count))
        is_coco_order = pairs[: len(MIRRORED_KEYPOINTS)] == MIRRORED_KEYPOINTS or pairs == list(range(count))
    return _Description((count, width), class_names, keypoint_names, is_coco_order)


def _by_class(value: Any) -> dict[int, Any]:
    """Return what a YAML file gives for each class, as a list or as a mapping."""
    items = value.items() if isinstance(value, dict) else enumerate(value or ())
    return {int(key): item for key, item in items}
