"""Write small made-up files to try the commands on: poses, renders, and stand-ins for SMPL, 3DPW and COCO-EFT."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf samples`."""
    parser.add_argument("-o", "--output", type=Path, default=Path("samples"), metavar="DIR", help="a new folder")
    parser.add_argument(
        "--eft-checkpoint", action="store_true", help="also write an untrained network in EFT's layout, of 110 MB"
    )


def run(args: Namespace) -> int:
    """Write the samples, and list them."""
    folder = workflows.write_samples(args.output, eft_checkpoint=args.eft_checkpoint)
    names = sorted(path.name for path in folder.iterdir())
    print(f"{folder}: {', '.join(names)}")
    return 0
