"""Export the open body with an SMPL or SMPL-X model file's keys."""

from argparse import ArgumentParser, Namespace

from cloaf import workflows
from cloaf.cli import values


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf body export`."""
    parser.add_argument("action", choices=("export",))
    parser.add_argument("-o", "--output", type=values.file_ending(".npz"), required=True, metavar="BODY.npz")
    parser.add_argument("--family", choices=("smpl", "smplx"), default="smpl", help="24 joints, or 55 (default: smpl)")


def run(args: Namespace) -> int:
    """Write the model file, and print which body it holds."""
    body_name = workflows.export_body(args.output, family=args.family)
    print(f"{args.output}: {body_name}")
    return 0
