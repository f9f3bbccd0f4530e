"""Verify the datasets of a config: count what is used and skipped, and draw a few labels over their images.

It warns if the labels look mirrored, swapped or shifted.
Any key can be overridden. Exit code 1 if an image is missing or corrupt, and 2 if over 1% are.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options

TAKES_OVERRIDES = True


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf data check`."""
    parser.add_argument("action", choices=("check",))
    options.add_config(parser)
    parser.add_argument("-o", "--pictures", type=Path, metavar="DIR", help="default: `data` in the run's folder")


def run(args: Namespace) -> int:
    """Check the config's datasets, and print what each one holds."""
    reports = workflows.check_data(args.config, args.overrides, pictures=args.pictures)
    for name, report in reports.items():
        _print_dataset(name, report)

    # People are also skipped for ordinary reasons, such as having no labels. Only a bad image is a fault.
    reasons = [reason for report in reports.values() for reason in report.skipped]
    has_bad_images = any(reason.startswith("image is") for reason in reasons)
    return 1 if has_bad_images else 0


def _print_dataset(name: str, report: "workflows.DatasetReport") -> None:
    """Print how many people a dataset gives, with which labels, and why others were skipped."""
    labels = f"{report.with_keypoints} with keypoints, {report.with_pose} with a 3D pose"
    if report.with_keypoints3d:
        labels += f", {report.with_keypoints3d} with 3D keypoints"
    print(f"{name}: {report.source}, drawn in {report.picture}")
    print(f"  used: {report.people} people in {report.images} images; {labels}")
    for reason, count in report.skipped.items():
        print(f"  skipped {count}: {reason}")
    for change, count in report.amended.items():
        print(f"  {count} {change}")
    if report.warning:
        print(f"  warning: {report.warning}")
