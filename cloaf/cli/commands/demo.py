"""Run the whole pipeline on embedded data: render, fine-tune the base regressor, evaluate, repair.

Writes report.html, metrics.json, model.safetensors and collisions.png into DIR.
Any key of the shipped config `demo` can be overridden.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli.tables import print_comparison

TAKES_OVERRIDES = True


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf demo`."""
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("runs/demo"), metavar="DIR", help="default: runs/demo"
    )


def run(args: Namespace) -> int:
    """Run the demo, and print its before-and-after table."""
    workflows.demo(args.output, args.overrides, on_report=print_comparison)
    print(f"These figures are from rendered images. See {args.output}: metrics.json, collisions.png, model.safetensors")
    return 0
