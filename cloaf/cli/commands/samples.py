"""Write small made-up files to try the other commands on: poses, labelled renders, and stand-ins for SMPL and 3DPW."""

import argparse
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("samples"), metavar="DIR", help="a new folder")


def run(args: argparse.Namespace) -> int:
    folder = options.call(workflows.write_samples, args)
    print(f"{folder}:", ", ".join(sorted(path.name for path in folder.iterdir())))
    return 0
