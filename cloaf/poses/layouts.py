"""Recognising, by content, whose file this is, or else how it has nested its poses."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cloaf.poses.options import Reading
from cloaf.poses.producers import PRODUCERS
from cloaf.poses.reading.keys import bare, holds_poses, keys_of
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.reading.plausibility import interleaved_people
from cloaf.poses.record import PoseFile, join

MAX_DEPTH = 6
MAX_ENTRIES = 20_000_000
STEP_M = 0.5
"""Nobody moves further between two frames."""
_PEOPLE = re.compile("people|persons?|humans|bodies|subjects|actors|detections|annots")
_FRAMES = re.compile("frames?|sequence|seq|motion|animation")


def recognise(content: Any, reading: Reading) -> PoseFile:
    """Raises ValueError, with the cause, for what cannot be a pose."""
    return _Search(reading).within(content, 0, "")


def _is_number(key: Any) -> bool:
    return isinstance(key, int | np.integer) or (isinstance(key, str) and key.isdecimal() and len(key) < 16)


def _nests(value: Any) -> bool:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        return any(
            isinstance(entry, Mapping) or (isinstance(entry, list) and entry and isinstance(entry[0], Mapping))
            for entry in value
        )
    return isinstance(value, Mapping) and bool(value)


class _Search:
    def __init__(self, reading: Reading) -> None:
        self.reading, self.seen = reading, 0

    def within(self, content: Any, depth: int, name: str, outer: Sequence[Mapping] = ()) -> PoseFile:
        """`name` is the key that held the content, and `outer` the mappings around it, whose other entries
        apply to it."""
        self.seen += 1
        if depth > MAX_DEPTH or self.seen > MAX_ENTRIES:
            raise ValueError(f"it is nested over {MAX_DEPTH} levels deep, or has over {MAX_ENTRIES:,} entries")
        if isinstance(content, np.ndarray) and content.dtype == object:
            content = content.tolist()
        whole = content
        if outer and holds_poses(content):
            whole = {key: value for mapping in outer for key, value in mapping.items() if not _nests(value)} | dict(
                content
            )
        found = next((file for read in PRODUCERS if (file := read(whole, self.reading)) is not None), None)
        if found is None and isinstance(content, list | tuple) and _nests(content):
            entries = {at: entry for at, entry in enumerate(content) if isinstance(entry, Mapping | list) and entry}
            return self._several(entries, depth, name, outer, listed=True)
        if found is None and (not isinstance(content, Mapping) or holds_poses(content)):
            found = self._plain(whole if isinstance(content, Mapping) else {"poses": content})
        if found is None:
            return self._nested(content, depth, name, outer)
        if whole is not content:
            found.sources[0].homes = (*outer, content)
        return found

    def _plain(self, content: Mapping) -> PoseFile:
        named: dict[str, Any] = (
            {"tracks": "id"}
            if "id" in content and "tracks" not in keys_of(content) and np.ndim(content["id"]) == 0
            else {}
        )
        named = named if not named or isinstance(content["id"], int | np.integer) else {}
        found = from_mapping(content, self.reading, **named)
        if found.tracks is None and not self.reading.first_axis and (count := interleaved_people(found.trans)):
            raise ValueError(
                f"its rows may be frames, or {count} people who take turns, as their translations suggest; "
                "add `track_ids`, or pass `--first-axis frames`"
            )
        return found

    def _nested(self, content: Mapping, depth: int, name: str, outer: Sequence[Mapping]) -> PoseFile:
        nested = {key: value for key, value in content.items() if _nests(value)}
        if nested and all(map(_is_number, nested)):
            return self._several({int(key): value for key, value in nested.items()}, depth, name, (*outer, content))
        with_poses = {key: value for key, value in nested.items() if holds_poses(value)}
        with_poses = with_poses or {key: value for key, value in nested.items() if bare(key) == "body"} or nested
        if len(with_poses) == 1:
            ((key, inner),) = with_poses.items()
            return self.within(inner, depth + 1, bare(key), (*outer, content))
        if with_poses and all(map(holds_poses, with_poses.values())):
            people = all(_PEOPLE.match(bare(key)) for key in with_poses)
            return self._several(
                dict(enumerate(with_poses.values())), depth, "people" if people else name, (*outer, content)
            )
        known = {
            "v_template": "a body model, which belongs after --body",
            "pose_keypoints_2d": "2D keypoints from OpenPose",
            "annotations": "COCO annotations",
            "pose_embedding": "only a VPoser latent code",
        }
        if kind := next((kind for key, kind in known.items() if key in content), None):
            raise ValueError(f"it holds {kind}")
        return self._plain(content)

    def _several(
        self, entries: dict[int, Any], depth: int, name: str, outer: Sequence[Mapping], listed: bool = False
    ) -> PoseFile:
        """Entries that hold a motion each are people. Those that hold one pose each may be people or frames."""
        shared = [
            {key: mapping[key] for role, key in keys_of(mapping).items() if role in ("fps", "gender", "betas")}
            for mapping in outer
        ]
        inner = "people" if listed and all(isinstance(entry, list) for entry in entries.values()) else ""
        parts = {
            number: self.within(entry, depth + 1, inner, [m for m in shared if m]) for number, entry in entries.items()
        }
        if not parts:
            raise ValueError("its entries are all empty")
        if all(part.tracks is not None for part in parts.values()):
            tracks = np.concatenate([np.unique(part.numbered()[0]) for part in parts.values()])
            stills = all(len(np.unique(part.numbered()[1])) == 1 for part in parts.values())
            if len(np.unique(tracks)) == len(tracks) and not self._told("frames", name):
                return join([part.labelled(frame=0 if stills else None) for part in parts.values()])
            for number, part in parts.items():
                if stills and "frames" not in part.sources[0].keys:
                    part.frames = np.full(len(part.poses), number)
            return join(list(parts.values()))
        if any(len(part.poses) > 1 for part in parts.values()) or self._are_people(list(parts.values()), name, listed):
            return join([part.labelled(track=number) for number, part in parts.items()])
        return join([part.labelled(frame=number) for number, part in parts.items()])

    def _told(self, axis: str, name: str) -> bool:
        pattern = _PEOPLE if axis == "people" else _FRAMES
        return self.reading.first_axis == axis if self.reading.first_axis else bool(pattern.fullmatch(name))

    def _are_people(self, parts: list[PoseFile], name: str, listed: bool) -> bool:
        if self._told("people", name) or self._told("frames", name):
            return self._told("people", name)
        if all(part.frames is not None for part in parts):
            return not listed or len({int(part.numbered()[1][0]) for part in parts}) == 1 < len(parts)
        steps = np.linalg.norm(np.diff([part.trans[0] for part in parts], axis=0), axis=1)
        if 1 < len(parts) <= 20 and (steps > STEP_M).all():
            raise ValueError(
                f"its {len(parts)} entries may be frames or, as they stand far apart, people; "
                "pass `--first-axis frames` or `--first-axis people`"
            )
        return False
