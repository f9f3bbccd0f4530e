"""A file or folder of 2D labels, in any layout that cloaf reads, to be looked up picture by picture."""

from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from cloaf.datasets.checks import checked_against_pictures, log_warnings
from cloaf.datasets.headers import Header, read_header
from cloaf.datasets.kinds.coco import read_coco
from cloaf.datasets.kinds.yolo import read_yolo, yolo_files
from cloaf.datasets.openpose import OPENPOSE_SUFFIX, add_openpose_people, is_openpose_file
from cloaf.datasets.people import LabelOptions, PeopleTable
from cloaf.datasets.pictures import NUMBER_MARK, comparable, names_for
from cloaf.datasets.records import Records, encode_texts, text_of
from cloaf.datasets.skeletons import KeypointNames
from cloaf.errors import InputError

ANY_IMAGE = ""
"""The key of an OpenPose file that was given alone, and so applies whatever the image is called."""


class LabelledImages:
    """The people whom labels place in each picture, checked against it as a dataset's are.

    Attributes:
        skipped: how many people have been left out so far, by reason.
    """

    def __init__(self, path: Path, with_keypoints: bool = True, keypoint_names: KeypointNames | None = None) -> None:
        """Read the labels. Without `with_keypoints`, a box is all that a person needs."""
        self.path = path
        self._options = LabelOptions(keypoint_names, boxes_only=not with_keypoints)
        self._openpose_files = _find_openpose_files(path)
        with np.errstate(invalid="ignore", over="ignore"):  # Rows that are not finite are counted later.
            self._records = Records.of([], []) if self._openpose_files else _read_whole(path, self._options)
        self.skipped = Counter(self._records.skipped)
        self._amended: Counter[str] = Counter()
        self._warnings = dict(self._records.warnings)

        self._rows_by_name = defaultdict(list)
        for row, name in enumerate(self._records.image):
            self._rows_by_name[text_of(name)].append(row)
        self._names_by_comparable = defaultdict(list)
        self._names_by_base_name = defaultdict(list)
        for name in self._rows_by_name:
            self._names_by_comparable[comparable(name)].append(name)
            self._names_by_base_name[comparable(PurePosixPath(name).name)].append(name)
        self._picture_of_number: dict[str, str] = {}

    @property
    def has_ids(self) -> bool:
        """Whether the people have annotation ids, as those of a COCO file do."""
        return bool((self._records.annotation >= 0).any())

    def in_image(self, name: str, picture: Path | tuple[int, int]) -> Records:
        """Return the people in the image of that name, in its upright pixels. There may be none.

        Args:
            picture: the image's file, or else its width and height.
        """
        header = read_header(picture) if isinstance(picture, Path) else Header(*picture)
        records = self._from_openpose(name) if self._openpose_files else self._from_table(name)
        records.image = encode_texts([name] * len(records))
        records = checked_against_pictures(records, np.tile(header, (len(records), 1)))
        self.skipped.update(records.skipped)
        self._amended.update(records.amended)
        self._warnings = records.warnings | self._warnings  # The first picture stays the example.
        return records

    def in_frame(self, video: Path, frame: int, size: tuple[int, int]) -> Records:
        """Return the people in a video's frame of this width and height."""
        yolo_name = f"{video.stem}_{frame + 1}.png"  # YOLO counts from 1.
        alphapose_name = f"{frame}.jpg"
        openpose_name = f"{video.stem}_{frame:012d}.png"
        if self._records.coordinates == "shares":
            return self.in_image(yolo_name, size)
        return self.in_image(alphapose_name if alphapose_name in self._rows_by_name else openpose_name, size)

    def report(self) -> None:
        """Warn of what was doubtful, changed or left out in the pictures so far."""
        counts = replace(
            self._records, skipped=dict(self.skipped), amended=dict(self._amended), warnings=self._warnings
        )
        log_warnings(counts, str(self.path))

    def _from_openpose(self, name: str) -> Records:
        """Return the people in the OpenPose file that is named after an image."""
        file = self._openpose_files.get(comparable(PurePosixPath(name).stem)) or self._openpose_files.get(ANY_IMAGE)
        people = PeopleTable(file or self.path, self._options)
        if file is not None:
            add_openpose_people(people, file, name)
        return people.usable_records()

    def _from_table(self, name: str) -> Records:
        """Return a copy of an image's rows, with counts of their own."""
        rows = self._rows_by_name.get(self._labels_name(name), [])
        return replace(self._records.take(np.array(rows, int)), skipped={}, amended={}, warnings={})

    def _labels_name(self, name: str) -> str:
        """Return what the labels call an image: its whole path if they have that, and else its name without folders."""
        if name in self._rows_by_name:
            return name
        searches = [(self._names_by_comparable, other_name) for other_name in names_for(name)]
        searches += [(self._names_by_base_name, other_name) for other_name in names_for(PurePosixPath(name).name)]
        matches = next((names[other_name] for names, other_name in searches if other_name in names), [])
        if len(matches) > 1:
            raise InputError(
                f"{self.path}: lists {' and '.join(matches[:2])}, and either could be {name}; give their common folder"
            )
        if not matches:
            return name

        if matches[0].startswith(NUMBER_MARK):
            first_picture = self._picture_of_number.setdefault(matches[0], name)
            if first_picture != name:
                raise InputError(
                    f"{self.path}: its results for image {matches[0]} could mean {first_picture} or {name}; "
                    "give each `image_id` as the file's name"
                )
        return matches[0]


def _find_openpose_files(path: Path) -> dict[str, Path]:
    """Return OpenPose's files by the stems of their images. There are none if the path holds another layout."""
    if path.is_dir():
        return {comparable(file.name.removesuffix(OPENPOSE_SUFFIX)): file for file in path.rglob(f"*{OPENPOSE_SUFFIX}")}
    return {ANY_IMAGE: path} if path.is_file() and is_openpose_file(path) else {}


def _read_whole(path: Path, options: LabelOptions) -> Records:
    """Return all the people of YOLO's files, or of one JSON file."""
    if path.is_dir() and not yolo_files(path):
        raise InputError(
            f"{path}: holds no <image>_keypoints.json files, and no <image>.txt; "
            "give the folder that OpenPose or YOLO wrote"
        )
    if path.is_dir() or path.suffix.lower() == ".txt":
        return read_yolo(path, options)
    return read_coco(path, options, with_additions=False)
