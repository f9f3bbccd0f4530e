"""Test poses exactly for self-intersections.

Exit code 0 if every frame is clean, and 1 if any collides or holds NaN.
"""

import argparse
import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloaf
from cloaf import workflows
from cloaf.cli import options
from cloaf.errors import ranges

if TYPE_CHECKING:
    from cloaf.workflows import Checked


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    options.add_geometry(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object, with counts for every frame")
    parser.add_argument(
        "--independent", action="store_true", help=argparse.SUPPRESS
    )  # every row is tested alone anyway
    options.add_scene(parser)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="for a folder: write summary.csv here, and resume from here"
    )
    options.add_shard(parser)
    options.add_reading(parser)


def run(args: argparse.Namespace) -> int:
    reading = options.reading(args)
    settings = cloaf.RepairSettings(crease=args.crease, together=args.together, floor=args.floor, threads=args.threads)
    if options.is_dataset(args):
        shard = args.shard or (0, 1)
        summary = workflows.check_folder(args.path, args.output, shard=shard, reading=reading, settings=settings)
        return options.report_folder(summary, args.json)
    if args.output:
        args.parser.error("-o is for a folder of pose files; redirect --json to keep one file's result")
    checked = workflows.check_poses(args.path, reading=reading, settings=settings)
    report = _report(checked)
    if args.json:
        print(json.dumps(report))
    else:
        print(f"{args.path}: {report['colliding']} of {report['frames']} frames collide on {checked.body}")
        print("".join(f"  {line}\n" for line in _details(checked, report)), end="")
    return int(bool(report["colliding"] or report["unusable"] or checked.skipped))


def _report(checked: "Checked") -> dict[str, Any]:
    found = checked.found
    crossings, creased = found.crossings.tolist(), [] if found.creased is None else found.creased.tolist()
    unusable = [row for row, count in enumerate(crossings) if count < 0]
    between = [
        {
            "frame": int(checked.frames[one]),
            "rows": [one, other],
            "tracks": checked.tracks[[one, other]].tolist(),
            "crossings": count,
            "parts": parts,
        }
        for (one, other), count, parts in found.meetings
    ]
    return {
        "frames": len(crossings),
        "colliding": int((~found.clean).sum()) - len(unusable),
        "crossings": crossings,
        "inside": found.inside.tolist(),
        "parts": found.parts,
        "unusable": unusable,
        "creased_frames": sum(creased),
        "creased": creased,
        "between": between,
    } | (
        {} if found.floor is None else {"floor": found.floor, "below_floor_mm": (1000 * found.below).round(2).tolist()}
    )


def _details(checked: "Checked", report: dict[str, Any]) -> Iterator[str]:
    places: dict[str, dict[int, None]] = defaultdict(dict)
    several = len(set(checked.tracks.tolist())) > 1
    for track, frame, pairs in zip(checked.tracks, checked.frames.tolist(), report["parts"], strict=True):
        for pair in pairs:
            places[f"person {track}'s " * several + " and ".join(sorted(map(_plain, pair)))][frame] = None
    for meeting in report["between"]:
        one, other = (f"person {track}" for track in meeting["tracks"])
        for text in [f"{one}'s {_plain(a)} and {other}'s {_plain(b)}" for a, b in meeting["parts"]] or [
            f"{one} and {other}, one wholly inside"
        ]:
            places[text][meeting["frame"]] = None
    for text, rows in sorted(places.items(), key=lambda item: (-len(item[1]), item[0])):
        yield f"{text}: frames {ranges(sorted(rows))}"
    if max(report["crossings"]) > 0:
        deepest = checked.frames[checked.found.inside.argmax()]
        yield f"deepest: frame {deepest}, with {max(report['inside'])} vertices inside"
    if below := [row for row, depth in enumerate(report.get("below_floor_mm", ())) if depth]:
        yield f"below the floor, by up to {max(report['below_floor_mm']):.1f} mm: rows {ranges(below)}"
    if report["unusable"]:
        yield f"not tested, since they hold NaN or huge values: frames {ranges(report['unusable'])}"
    yield (
        f"{report['creased_frames']} frames cross in creases, which is no collision"
        + "; `fix --strict` removes that from meshes" * bool(report["creased_frames"])
    )


_PARTS = {
    "hip": "thigh", "knee": "shin", "ankle": "foot", "foot": "foot", "collar": "shoulder", "shoulder": "upper arm",
    "elbow": "forearm", "pelvis": "pelvis", "spine1": "belly", "spine2": "chest", "spine3": "chest", "neck": "neck",
    "head": "head", "jaw": "head", "eye": "eye", "index": "index finger", "middle": "middle finger",
    "ring": "ring finger", "pinky": "little finger", "thumb": "thumb",
}  # fmt: skip


def _plain(joint: str) -> str:
    """The everyday name of the part that a joint carries."""
    side, _, name = joint.rpartition("_")
    return f"{side} {_PARTS.get(name) or _PARTS.get(name[:-1], 'hand')}".strip()
