"""Write a fine-tuned regressor in the layout that it came in: SPIN's and EFT's, or HMR2.0's."""

import argparse
from pathlib import Path

from cloaf import workflows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, metavar="CHECKPOINT", help="a run's model.safetensors or last.ckpt")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE")


def run(args: argparse.Namespace) -> int:
    print(f"{args.output}: in the layout of {workflows.export_checkpoint(args.checkpoint, args.output)}")
    return 0
