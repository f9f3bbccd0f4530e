"""Make a collision-free motion between two clean poses: the first and last rows of a file, or one row of two files."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options, values
from cloaf.cli.summaries import report_written


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf interpolate`."""
    options.add_poses(parser)
    parser.add_argument("end", type=Path, nargs="?", metavar="END", help="a second file, for the end pose")
    options.add_output(parser)
    parser.add_argument(
        "--rows", type=int, nargs=2, default=(0, -1), metavar=("START", "END"), help="default: 0 and -1"
    )
    parser.add_argument("--frames", type=values.at_least(int, 2), default=30)
    parser.add_argument("--field", choices=("direct", "learned"), default="direct")
    parser.add_argument("--weights", type=Path, metavar="FILE", help="of the learned field (default: the open body's)")
    options.add_reading(parser)


def run(args: Namespace) -> int:
    """Write the motion, and print what its frames came to."""
    written = workflows.interpolate_poses(
        args.path,
        args.output,
        end=args.end,
        rows=args.rows,
        frames=args.frames,
        field=args.field,
        weights=args.weights,
        reading=options.reading_from(args),
        exports=options.exports_from(args),
    )
    return report_written(written)
