"""Train a network from a config. Any key can be overridden, as in `--trainer.steps 500`.

Run the same command again to resume. With `data.val` or `data.test`, a regressor's run ends with a before-and-after
table and a report page. The last line printed is the path of the weights.
"""

from argparse import ArgumentParser, Namespace

from cloaf import workflows
from cloaf.cli import options
from cloaf.cli.tables import print_comparison

TAKES_OVERRIDES = True


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf train`. Everything else is a key of the config."""
    options.add_config(parser)


def run(args: Namespace) -> int:
    """Train, and print the closing table and the path of the weights."""
    weights = workflows.train(args.config, args.overrides, on_report=print_comparison)
    print(weights)
    return 0
