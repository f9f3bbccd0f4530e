"""Measure pose errors and collision rates, with and without the repair.

Give --config to evaluate a regressor, or with --pred someone's predictions, on the config's `data.test`; any of its
keys can be overridden. Add --baseline to see two regressors side by side, with an interval for each difference.
Or give --pred and --truth to compare two pose files on the body's joints.
"""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from cloaf import workflows
from cloaf.cli import options
from cloaf.cli.tables import print_comparison, print_report
from cloaf.errors import InputError

TAKES_OVERRIDES = True


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf eval`."""
    options.add_config(parser, required=False)
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="a file, or the run's `best` or `last` (default: its latest weights, or else its starting ones)",
    )
    parser.add_argument("--baseline", type=Path, metavar="CHECKPOINT", help="a regressor to compare it with")
    parser.add_argument("--pred", type=Path, metavar="FILE", help="predicted poses")
    parser.add_argument("--truth", type=Path, metavar="FILE", help="true poses")
    options.add_body(parser)
    parser.add_argument("--no-fix", action="store_true", help="leave out the figures after the repair")
    options.add_independent(parser)
    options.add_smooth(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the table")
    parser.add_argument(
        "-o",
        "--report",
        type=Path,
        metavar="DIR",
        help="where metrics.json and the other files go (default with --config: `eval` in the run's folder)",
    )


def run(args: Namespace) -> int:
    """Evaluate, and print the report."""
    _check_combination(args)
    report = _evaluate(args)
    if report is None:  # With several devices, only the first process has the report.
        return 0
    if args.json:
        print(json.dumps(report))
    elif args.baseline:
        print_comparison(report)
    else:
        print_report(report)
    return 0


def _check_combination(args: Namespace) -> None:
    """Refuse flags that ask for no evaluation, or for two at once."""
    on_test_sets = args.config and not args.truth
    on_two_files = args.pred and args.truth and not args.config
    if not (on_test_sets or on_two_files) or (args.pred and args.checkpoint):
        raise InputError(
            "give `--config FILE` with a checkpoint or with `--pred FILE`, or give `--pred FILE --truth FILE`"
        )
    if on_two_files and args.overrides:  # There is no config for them to override.
        args.parser.error(f"unknown arguments: {' '.join(args.overrides)}")
    if args.smooth and (args.no_fix or args.independent):
        args.parser.error(
            "--smooth is part of the repair of a motion, so it goes with neither --no-fix nor --independent"
        )
    if args.baseline and args.pred:
        args.parser.error("--baseline compares two regressors, so it does not go with --pred")


def _evaluate(args: Namespace) -> dict[str, Any] | None:
    """Return the report of the workflow that the flags ask for."""
    shared = {"body": args.body, "report": args.report, "smooth": args.smooth}
    # With neither of these flags, the repair is the config's, or else that of a motion.
    if args.no_fix:
        shared["repair"] = "none"
    elif args.independent:
        shared["repair"] = "independent"

    if args.truth:
        return workflows.evaluate_files(args.pred, args.truth, **shared)
    if args.baseline:
        return workflows.compare(
            args.config, args.overrides, baseline=args.baseline, checkpoint=args.checkpoint, **shared
        )
    return workflows.evaluate(args.config, args.overrides, checkpoint=args.checkpoint, pred=args.pred, **shared)
