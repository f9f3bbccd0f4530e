"""Test poses exactly for self-intersections.

Exit code 0 if every frame is clean, and 1 if any collides or holds NaN.
"""

import argparse
import json
from collections import defaultdict

from cloaf import workflows
from cloaf.cli import options
from cloaf.errors import ranges


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    options.add_geometry(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object, with counts for every frame")
    parser.add_argument(
        "--independent", action="store_true", help=argparse.SUPPRESS
    )  # every row is tested alone anyway


def run(args: argparse.Namespace) -> int:
    found = options.call(workflows.check_poses, args, "json")
    crossings, inside = found.crossings.tolist(), found.inside.tolist()
    colliding = sum(count > 0 for count in crossings)
    unusable = [row for row, count in enumerate(crossings) if count < 0]
    if args.json:
        report = {"frames": len(crossings), "colliding": colliding, "crossings": crossings, "inside": inside}
        print(json.dumps(report | {"parts": found.parts, "unusable": unusable}))
    else:
        print(f"{args.path}: {colliding} of {len(crossings)} frames collide on {found.body}")
        rows_of = defaultdict(list)
        for row, pairs in enumerate(found.parts):
            for pair in {tuple(sorted(map(_plain, pair))) for pair in pairs}:
                rows_of[pair].append(row)
        for (one, other), rows in sorted(rows_of.items(), key=lambda item: (-len(item[1]), item[0])):
            print(f"  {one} and {other}: frames {ranges(rows)}")
        if colliding:
            print(f"  deepest: frame {inside.index(max(inside))}, with {max(inside)} vertices inside")
        if unusable:
            print(f"  not tested, since they hold NaN or huge values: frames {ranges(unusable)}")
    return int(bool(colliding or unusable))


_PARTS = {
    "hip": "thigh", "knee": "shin", "ankle": "foot", "foot": "foot", "collar": "shoulder", "shoulder": "upper arm",
    "elbow": "forearm", "pelvis": "pelvis", "spine1": "belly", "spine2": "chest", "spine3": "chest", "neck": "neck",
    "head": "head", "jaw": "head", "eye": "eye",
}  # fmt: skip


def _plain(joint: str) -> str:
    """The everyday name of the part that a joint carries."""
    side, _, name = joint.rpartition("_")
    return f"{side} {_PARTS.get(name, 'hand')}".strip()
