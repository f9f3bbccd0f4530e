"""Write small made-up files to try the commands on: poses, renders, and stand-ins for SMPL, 3DPW and COCO-EFT."""

import argparse
from pathlib import Path

from cloaf import workflows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("samples"), metavar="DIR", help="a new folder")
    parser.add_argument(
        "--eft-checkpoint", action="store_true", help="also write an untrained network in EFT's layout, of 110 MB"
    )


def run(args: argparse.Namespace) -> int:
    folder = workflows.write_samples(args.output, eft_checkpoint=args.eft_checkpoint)
    print(f"{folder}:", ", ".join(sorted(path.name for path in folder.iterdir())))
    return 0
