"""What `cloaf check` found in one file, as JSON and in words."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from cloaf.errors import ranges

if TYPE_CHECKING:
    from cloaf.workflows import Checked

PART_NAMES = {
    "pelvis": "pelvis",
    "spine1": "belly",
    "spine2": "chest",
    "spine3": "chest",
    "neck": "neck",
    "head": "head",
    "jaw": "head",
    "eye": "eye",
    "hip": "thigh",
    "knee": "shin",
    "ankle": "foot",
    "foot": "foot",
    "collar": "shoulder",
    "shoulder": "upper arm",
    "elbow": "forearm",
    "thumb": "thumb",
    "index": "index finger",
    "middle": "middle finger",
    "ring": "ring finger",
    "pinky": "little finger",
}
"""The everyday name of the body part that each of SMPL's joints carries. Every other joint carries a hand."""


def findings_report(checked: "Checked") -> dict[str, Any]:
    """Return the object that `cloaf check --json` prints. Its lists of counts have an entry for each row."""
    findings = checked.found
    crossings = findings.crossings.tolist()
    creased = [] if findings.creased is None else findings.creased.tolist()
    # A row that could not be tested has -1 crossings. It is not clean, but it does not count as colliding.
    unusable_rows = [row for row, count in enumerate(crossings) if count < 0]
    report = {
        "frames": len(crossings),
        "colliding": int((~findings.clean).sum()) - len(unusable_rows),
        "crossings": crossings,
        "inside": findings.inside.tolist(),
        "parts": findings.parts,
        "unusable": unusable_rows,
        "creased_frames": sum(creased),
        "creased": creased,
        "between": list(_collisions_between_people(checked)),
    }
    if findings.floor is not None:
        report["floor"] = findings.floor
        report["below_floor_mm"] = (1000 * findings.below).round(2).tolist()
    return report


def _collisions_between_people(checked: "Checked") -> Iterator[dict[str, Any]]:
    """Yield an entry for each pair of rows whose bodies cross each other."""
    for (first_row, second_row), crossings, parts in checked.found.meetings:
        yield {
            "frame": int(checked.frames[first_row]),
            "rows": [first_row, second_row],
            "tracks": checked.tracks[[first_row, second_row]].tolist(),
            "crossings": crossings,
            "parts": parts,
        }


def describe_findings(checked: "Checked", report: dict[str, Any]) -> Iterator[str]:
    """Yield the lines that explain a `findings_report`. The collisions that last longest come first."""
    frames_by_collision = _frames_by_collision(checked, report)
    for collision in sorted(frames_by_collision, key=lambda name: (-len(frames_by_collision[name]), name)):
        yield f"{collision}: frames {ranges(sorted(frames_by_collision[collision]))}"

    if max(report["crossings"]) > 0:
        deepest_frame = checked.frames[checked.found.inside.argmax()]
        yield f"deepest: frame {deepest_frame}, with {max(report['inside'])} vertices inside"

    depths_mm = report.get("below_floor_mm", [])
    rows_below_floor = [row for row, depth in enumerate(depths_mm) if depth]
    if rows_below_floor:
        yield f"below the floor, by up to {max(depths_mm):.1f} mm: rows {ranges(rows_below_floor)}"

    if report["unusable"]:
        yield f"not tested, since they hold NaN or huge values: frames {ranges(report['unusable'])}"

    remedy = "; `fix --strict` removes that from meshes" if report["creased_frames"] else ""
    yield f"{report['creased_frames']} frames cross in creases, which is no collision{remedy}"


def _frames_by_collision(checked: "Checked", report: dict[str, Any]) -> dict[str, set[int]]:
    """Return the frames in which each pair of parts collides, under names such as "left hand and left thigh"."""
    frames = defaultdict(set)

    has_several_people = len(set(checked.tracks.tolist())) > 1
    for track, frame, joint_pairs in zip(checked.tracks, checked.frames.tolist(), report["parts"], strict=True):
        owner = f"person {track}'s " if has_several_people else ""
        for joint_pair in joint_pairs:
            parts = sorted(_part_name(joint) for joint in joint_pair)
            frames[owner + " and ".join(parts)].add(frame)

    for collision in report["between"]:
        first, second = (f"person {track}" for track in collision["tracks"])
        for first_joint, second_joint in collision["parts"]:
            name = f"{first}'s {_part_name(first_joint)} and {second}'s {_part_name(second_joint)}"
            frames[name].add(collision["frame"])
        if not collision["parts"]:  # No triangles meet when one body encloses the other.
            frames[f"{first} and {second}, one wholly inside"].add(collision["frame"])
    return frames


def _part_name(joint: str) -> str:
    """Return the everyday name of the part that a joint carries, such as "left forearm" for `left_elbow`."""
    side, _, name = joint.rpartition("_")
    # A finger's joints are numbered, as in `left_index2`.
    part = PART_NAMES.get(name) or PART_NAMES.get(name[:-1], "hand")
    return f"{side} {part}".strip()
