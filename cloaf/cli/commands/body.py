"""Export the open body with an SMPL or SMPL-X model file's keys."""

import argparse

from cloaf import workflows
from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=("export",))
    parser.add_argument("-o", "--output", type=options.file_ending(".npz"), required=True, metavar="BODY.npz")
    parser.add_argument("--family", choices=("smpl", "smplx"), default="smpl", help="24 joints, or 55 (default: smpl)")


def run(args: argparse.Namespace) -> int:
    print(f"{args.output}: {workflows.export_body(args.output, args.family)}")
    return 0
