"""Finding the poses in a file's content: by a producer's marks, or else by searching its lists and mappings."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cloaf.poses.options import Reading
from cloaf.poses.producers import read_as_producer
from cloaf.poses.reading.columns import MAX_ID_DIGITS
from cloaf.poses.reading.keys import holds_poses, is_description, keys_by_role, normalise_key
from cloaf.poses.reading.mappings import read_mapping
from cloaf.poses.reading.plausibility import count_interleaved_people
from cloaf.poses.reading.records import in_record
from cloaf.poses.record import PoseFile

MAX_DEPTH = 6
MAX_ENTRIES = 20_000_000
MAX_STEP_M = 0.5
"""Nobody moves further between two frames."""
MAX_CROWD = 20
"""More entries than this are taken as frames, however far apart they stand."""
AXIS_NAMES = {
    "people": re.compile("people|persons?|humans|bodies|subjects|actors|detections|annots"),
    "frames": re.compile("frames?|sequence|seq|motion|animation"),
}
"""The keys under which files keep a list of people, or a list of frames."""
INHERITED_ROLES = ("fps", "gender", "betas", "up")
"""What a mapping may state once for all the people or frames in it."""
OTHER_FILES = {
    "v_template": "a body model, which belongs after --body",
    "pose_keypoints_2d": "2D keypoints from OpenPose",
    "annotations": "COCO annotations",
    "pose_embedding": "only a VPoser latent code",
}
"""Files that are often mistaken for poses, by a key that gives them away."""


def find_poses(content: Any, reading: Reading) -> PoseFile:
    """Return the poses in a file's content. Raises ValueError, with the cause, for what cannot be a pose."""
    return _Search(reading).read(content, depth=0, name="", enclosing=())


class _Search:
    """A recursive search for poses, which limits its own work.

    In its methods, `name` is the normalised key that held the content. `enclosing` are the mappings around the
    content, outermost first, whose plain entries apply to it too.
    """

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.num_entries = 0

    def read(self, content: Any, depth: int, name: str, enclosing: Sequence[Mapping]) -> PoseFile:
        """Return the poses in any content."""
        self.num_entries += 1
        if depth > MAX_DEPTH or self.num_entries > MAX_ENTRIES:
            raise ValueError(f"it is nested over {MAX_DEPTH} levels deep, or has over {MAX_ENTRIES:,} entries")
        if isinstance(content, np.ndarray) and content.dtype == object:
            content = content.tolist()
        merged = content
        if enclosing and holds_poses(content):
            merged = _with_enclosing_entries(content, enclosing)

        file = read_as_producer(merged, self.reading)
        if file is None:
            if isinstance(content, list | tuple) and _is_nested(content):
                entries = {
                    index: entry for index, entry in enumerate(content) if isinstance(entry, Mapping | list) and entry
                }
                return self._read_entries(entries, depth, name, enclosing, is_list=True)
            if isinstance(content, Mapping) and not holds_poses(content):
                return self._read_inner(content, depth, name, enclosing)
            file = self._read_arrays(merged if isinstance(content, Mapping) else {"poses": content})
        if merged is not content:
            file.blocks[0].owners = (*enclosing, content)
        return file

    def _read_arrays(self, mapping: Mapping) -> PoseFile:
        """Return the poses in a mapping of named arrays that has no producer's marks."""
        # `id` is too common a key to be a spelling of the track, unless it is one whole number.
        id_is_track = isinstance(mapping.get("id"), int | np.integer) and "tracks" not in keys_by_role(mapping)
        file = read_mapping(mapping, self.reading, tracks="id") if id_is_track else read_mapping(mapping, self.reading)
        if file.tracks is None and not self.reading.first_axis:
            num_people = count_interleaved_people(file.trans)
            if num_people:
                raise ValueError(
                    f"its rows may be frames, or {num_people} people who take turns, as their translations suggest; "
                    "add `track_ids`, or pass `--first-axis frames`"
                )
        return file

    def _read_inner(self, mapping: Mapping, depth: int, name: str, enclosing: Sequence[Mapping]) -> PoseFile:
        """Return the poses that lie deeper in a mapping which has no key for a pose itself."""
        enclosing = (*enclosing, mapping)
        nested = {key: value for key, value in mapping.items() if _is_nested(value)}
        nested = {key: value for key, value in nested.items() if not is_description(key, value)} or nested
        if nested and all(map(_is_number, nested)):
            entries = {int(key): value for key, value in nested.items()}
            return self._read_entries(entries, depth, name, enclosing)

        # A scene may hold objects beside its `body`, with parameters of their own.
        with_poses = {key: value for key, value in nested.items() if holds_poses(value)}
        named_body = {key: value for key, value in nested.items() if normalise_key(key) == "body"}
        candidates = with_poses or named_body or nested
        if len(candidates) == 1:
            key, inner = candidates.popitem()
            return self.read(inner, depth + 1, normalise_key(key), enclosing)
        if with_poses:
            if all(AXIS_NAMES["people"].match(normalise_key(key)) for key in with_poses):
                name = "people"  # The keys are such as `person_a` and `person_b`.
            entries = dict(enumerate(with_poses.values()))
            return self._read_entries(entries, depth, name, enclosing, entry_keys=list(with_poses))

        for key, description in OTHER_FILES.items():
            if key in mapping:
                raise ValueError(f"it holds {description}")
        return self._read_arrays(mapping)  # It may still hold joint positions.

    def _read_entries(
        self,
        entries: dict[int, Any],
        depth: int,
        name: str,
        enclosing: Sequence[Mapping],
        is_list: bool = False,
        entry_keys: Sequence[Any] = (),
    ) -> PoseFile:
        """Return the poses of numbered entries, with each entry's number as its track or as its frame.

        `entry_keys` are what the file calls the entries, if that is not their numbers.
        """
        inherited = [facts for facts in map(_inherited_entries, enclosing) if facts]
        # In a list of lists, each inner list holds the people of one frame.
        is_list_of_lists = is_list and all(isinstance(entry, list) for entry in entries.values())
        inner_name = "people" if is_list_of_lists else ""
        parts = {}
        for number, entry in entries.items():
            with in_record(f"`{entry_keys[number]}`" if entry_keys else f"entry {number}"):
                parts[number] = self.read(entry, depth + 1, inner_name, inherited)
        if not parts:
            raise ValueError("its entries are all empty")
        if all(part.tracks is not None for part in parts.values()):
            return self._join_tracked(parts, name)
        # Entries that hold a motion each are people. Those that hold one pose each may be people or frames.
        holds_motions = any(len(part) > 1 for part in parts.values())
        if holds_motions or self._are_people(list(parts.values()), name, is_list):
            return PoseFile.concatenate([part.label(track=number) for number, part in parts.items()])
        return PoseFile.concatenate([part.label(frame=number) for number, part in parts.items()])

    def _join_tracked(self, parts: dict[int, PoseFile], name: str) -> PoseFile:
        """Return as one record some numbered parts that all have tracks, and may still need frames."""
        if all(part.count_frames() == 1 for part in parts.values()):
            tracks = np.concatenate([np.unique(part.tracks_and_frames()[0]) for part in parts.values()])
            # If no track appears twice, the entries are different people in one frame.
            is_one_frame = len(np.unique(tracks)) == len(tracks) and self._stated_axis(name) != "frames"
            for number, part in parts.items():
                if is_one_frame:
                    part.label(frame=0)
                elif "frames" not in part.blocks[0].keys:
                    part.frames = np.full(len(part), number)
        return PoseFile.concatenate(list(parts.values()))

    def _stated_axis(self, name: str) -> str | None:
        """Return what entries run over, `people` or `frames`, if the user or the key that holds them says so."""
        if self.reading.first_axis:
            return self.reading.first_axis
        return next((axis for axis, pattern in AXIS_NAMES.items() if pattern.fullmatch(name)), None)

    def _are_people(self, parts: list[PoseFile], name: str, is_list: bool) -> bool:
        """Return whether entries of one pose each are people, and not frames. Raises ValueError if either may be."""
        axis = self._stated_axis(name)
        if axis:
            return axis == "people"
        frames = [int(part.frames[0]) for part in parts if part.frames is not None]
        if len(frames) == len(parts):
            # Each entry states its frame. So a mapping's keys are tracks, and a list is people if they share a frame.
            return not is_list or (len(parts) > 1 and len(set(frames)) == 1)
        steps = np.linalg.norm(np.diff([part.trans[0] for part in parts], axis=0), axis=1)
        if 1 < len(parts) <= MAX_CROWD and (steps > MAX_STEP_M).all():
            raise ValueError(
                f"its {len(parts)} entries may be frames or, as they stand far apart, people; "
                "pass `--first-axis frames` or `--first-axis people`"
            )
        return False


def _with_enclosing_entries(content: Mapping, enclosing: Sequence[Mapping]) -> dict[Any, Any]:
    """Return a mapping of poses with the plain values and the descriptions of the mappings around it. Its own win."""
    merged: dict[Any, Any] = {}
    for mapping in enclosing:
        merged |= {key: value for key, value in mapping.items() if not _is_nested(value) or is_description(key, value)}
    merged.update(content)
    return merged


def _inherited_entries(mapping: Mapping) -> dict[Any, Any]:
    """Return the entries of a mapping that hold for all the people or frames in it."""
    stated = {key: mapping[key] for role, key in keys_by_role(mapping).items() if role in INHERITED_ROLES}
    return stated | {key: value for key, value in mapping.items() if is_description(key, value)}


def _is_number(key: Any) -> bool:
    """Return whether a key is a whole number, also as the text that JSON makes of one."""
    if isinstance(key, str):
        return key.isdecimal() and len(key) <= MAX_ID_DIGITS
    return isinstance(key, int | np.integer)


def _is_nested(value: Any) -> bool:
    """Return whether a value is a mapping with entries, or a list that holds mappings or lists of them."""
    is_object_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    if not (isinstance(value, list | tuple) or is_object_array):
        return isinstance(value, Mapping) and bool(value)
    return any(
        isinstance(entry, Mapping) or (isinstance(entry, list) and entry and isinstance(entry[0], Mapping))
        for entry in value
    )
