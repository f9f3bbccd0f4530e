"""Generate scans from a body model, or score a learned body against a subject's scans."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options, values


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the two actions of `cloaf scans`."""
    actions = parser.add_subparsers(dest="action", required=True)
    generate = actions.add_parser("generate", help="write scans in X-Humans' layout", allow_abbrev=False)
    _add_generate_arguments(generate)
    score = actions.add_parser("score", help="IoU, Chamfer distance and normal consistency", allow_abbrev=False)
    _add_score_arguments(score)


def run(args: Namespace) -> int:
    """Run the action that was named."""
    if args.action == "generate":
        _generate(args)
    else:
        _score(args)
    return 0


def _add_generate_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf scans generate`."""
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="gets a folder for each subject"
    )
    parser.add_argument(
        "--motions", type=Path, metavar="DIR", help="with folders train, val and test (default: a shipped pose model)"
    )
    parser.add_argument("--subjects", type=values.at_least(int, 1), default=1, help="the first has the mean shape")
    parser.add_argument("--frames", type=values.at_least(int, 1), default=200, help="of each subject, for training")
    parser.add_argument("--held-out", type=values.at_least(int, 0), default=20, help="frames for val, and for test")
    parser.add_argument("--clothing", type=values.at_least(float, 0.0), default=0.0, metavar="METRES")
    parser.add_argument("--rgbd", action="store_true", help="also render a depth and a colour image of each scan")
    parser.add_argument("--seed", type=values.at_least(int, 0), default=0)
    options.add_body(parser)


def _generate(args: Namespace) -> None:
    """Write the scans, and print each subject's folder."""
    folders = workflows.generate_scans(
        args.output,
        motions=args.motions,
        subjects=args.subjects,
        frames=args.frames,
        held_out=args.held_out,
        clothing=args.clothing,
        rgbd=args.rgbd,
        seed=args.seed,
        body=args.body,
    )
    for folder in folders:
        print(folder)


def _add_score_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf scans score`."""
    parser.add_argument("subjects", type=Path, nargs="+", metavar="DIR", help="a subject, or a folder of subjects")
    options.add_model(parser)
    options.add_body(parser)
    parser.add_argument("--split", choices=("train", "val", "test"), default="test")
    parser.add_argument("--every", type=values.at_least(int, 1), default=1, help="score only every n-th frame")
    parser.add_argument(
        "--hold-out", type=values.at_least(int, 2), metavar="N", help="test on the frames that data.hold_out left out"
    )
    parser.add_argument("--unit", choices=options.UNITS, default="m", help="of the scans")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the table")


def _score(args: Namespace) -> None:
    """Print each metric of the learned body, beside that of the body model's bare mesh."""
    report = workflows.score_scans(
        args.subjects,
        args.model,
        split=args.split,
        every=args.every,
        unit=args.unit,
        body=args.body,
        hold_out=args.hold_out,
    )
    if args.json:
        print(json.dumps(report))
        return
    print(f"{report['frames']} scans of {report['subjects']} subjects")
    print(f"{'':26}{'learned':>9}{'bare mesh':>11}")
    for metric, learned in report["learned"].items():
        bare = report["bare"][metric]
        print(f"{metric:26}{learned:9.3f}{bare:11.3f}")
