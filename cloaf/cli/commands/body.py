"""Export the open body with an SMPL model file's keys."""

import argparse

from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=("export",))
    parser.add_argument("-o", "--output", type=options.file_ending(".npz"), required=True, metavar="BODY.npz")


def run(args: argparse.Namespace) -> int:
    from cloaf.io.bodies import open_body, write_body

    write_body(args.output, open_body())
    print(f"{args.output}: the open body")
    return 0
