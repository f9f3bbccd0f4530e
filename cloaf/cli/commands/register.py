"""Fit the body to a folder of scans, or to the 2D keypoints of calibrated cameras, or to both.

From scans alone, it finds their unit and up axis, and draws each fit into the folder OUT_fits.
The result is repaired, so every frame not marked `failed` is free of self-intersections; exit code 1 if any is.
Run the same command again to resume.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options
from cloaf.cli.summaries import report_written
from cloaf.poses.options import GENDERS


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf register`."""
    parser.add_argument(
        "capture", type=Path, metavar="DIR", help="with scans/, or cameras.npz and keypoints/, or all three"
    )
    options.add_output(parser)
    options.add_body(parser)
    parser.add_argument("--gender", choices=GENDERS, default="neutral")
    parser.add_argument(
        "--shape", type=Path, metavar="POSES", help="keep the shape of this registration, made in tight clothes"
    )
    parser.add_argument("--unit", choices=options.UNITS, default="m", help="of the scans and the cameras' positions")


def run(args: Namespace) -> int:
    """Register the capture, and print what its frames came to."""
    written = workflows.register_capture(
        args.capture,
        args.output,
        body=args.body,
        gender=args.gender,
        shape=args.shape,
        unit=args.unit,
        exports=options.exports_from(args),
    )
    return report_written(written)
