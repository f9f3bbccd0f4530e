"""Verify the datasets of a config: count what is used and skipped, and draw a few labels over their images.

Any key can be overridden. Exit code 1 if an image is missing or corrupt, and 2 if over 1% are.
"""

import argparse
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options

TAKES_OVERRIDES = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=("check",))
    options.add_config(parser)
    parser.add_argument("-o", "--pictures", type=Path, metavar="DIR", help="default: `data` in the run's folder")


def run(args: argparse.Namespace) -> int:
    reports = workflows.check_data(args.config, args.overrides, pictures=args.pictures)
    for name, found in reports.items():
        print(f"{name}: {found.source}, drawn in {found.picture}")
        labelled = f"{found.with_keypoints} with keypoints, {found.with_pose} with a 3D pose"
        if found.with_keypoints3d:
            labelled += f", {found.with_keypoints3d} with 3D keypoints"
        print(f"  used: {found.people} people in {found.images} images; {labelled}")
        for reason, count in found.skipped.items():
            print(f"  skipped {count}: {reason}")
    return int(any(reason.startswith("image is") for found in reports.values() for reason in found.skipped))
