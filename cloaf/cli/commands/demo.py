"""Run the whole pipeline on embedded data: render, fine-tune the base regressor, evaluate, repair.

Writes DIR/metrics.json, DIR/model.safetensors and DIR/collisions.png. Any key of configs/demo.yaml can be overridden.
"""

import argparse
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options
from cloaf.cli.tables import print_table

TAKES_OVERRIDES = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("runs/demo"), metavar="DIR", help="default: runs/demo"
    )


def run(args: argparse.Namespace) -> int:
    reports = options.call(workflows.demo, args)
    print_table(dict(zip(("base regressor", "fine-tuned", "fine-tuned, repaired"), reports.values(), strict=True)))
    print(f"These figures are from rendered images. See {args.output}: metrics.json, collisions.png, model.safetensors")
    return 0
