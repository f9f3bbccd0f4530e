"""Export the open body with an SMPL or SMPL-X model file's keys."""

import argparse

from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=("export",))
    parser.add_argument("-o", "--output", type=options.file_ending(".npz"), required=True, metavar="BODY.npz")
    parser.add_argument("--family", choices=("smpl", "smplx"), default="smpl", help="24 joints, or 55 (default: smpl)")


def run(args: argparse.Namespace) -> int:
    from cloaf.io.bodies import OPEN_BODIES, export_open_body

    export_open_body(args.output, args.family)
    print(f"{args.output}: {OPEN_BODIES[args.family][1]}")
    return 0
