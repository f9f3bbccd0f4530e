"""Train a network from a config. Any key can be overridden, as in `--trainer.steps 500`.

Run the same command again to resume.
"""

import argparse

from cloaf import workflows
from cloaf.cli import options

TAKES_OVERRIDES = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)


def run(args: argparse.Namespace) -> int:
    print(options.call(workflows.train, args))
    return 0
