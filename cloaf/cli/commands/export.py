"""Write a fine-tuned regressor in the layout that it came in: SPIN's, HMR2.0's, CLIFF's or another's."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf export`."""
    parser.add_argument("checkpoint", type=Path, metavar="CHECKPOINT", help="a run's model.safetensors or last.ckpt")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE")


def run(args: Namespace) -> int:
    """Write the checkpoint, and print whose layout it has."""
    layout = workflows.export_checkpoint(args.checkpoint, args.output)
    print(f"{args.output}: in the layout of {layout}")
    return 0
