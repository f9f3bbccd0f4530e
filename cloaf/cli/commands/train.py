"""Train a network from a config. Any key can be overridden, as in `--trainer.steps 500`.

Run the same command again to resume.
"""

import argparse
from pathlib import Path

TAKES_OVERRIDES = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="a YAML file, or a shipped one's name"
    )


def run(args: argparse.Namespace) -> int:
    from cloaf.cli.recipes import load_recipe, train

    print(train(load_recipe(args.config, args.overrides)))
    return 0
