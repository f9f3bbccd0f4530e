"""Generate scans from a body model, or score a learned body against a subject's scans."""

import argparse
import json
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    make = actions.add_parser("generate", help="write scans in X-Humans' layout", allow_abbrev=False)
    make.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="gets a folder for each subject")
    make.add_argument(
        "--motions", type=Path, metavar="DIR", help="with folders train, val and test (default: a shipped pose model)"
    )
    make.add_argument("--subjects", type=options.at_least(int, 1), default=1, help="the first has the mean shape")
    make.add_argument("--frames", type=options.at_least(int, 1), default=200, help="of each subject, for training")
    make.add_argument("--held-out", type=options.at_least(int, 0), default=20, help="frames for val, and for test")
    make.add_argument("--clothing", type=options.at_least(float, 0.0), default=0.0, metavar="METRES")
    make.add_argument("--rgbd", action="store_true", help="also render a depth and a colour image of each scan")
    make.add_argument("--seed", type=options.at_least(int, 0), default=0)
    options.add_body(make)

    score = actions.add_parser("score", help="IoU, Chamfer distance and normal consistency", allow_abbrev=False)
    score.add_argument("subjects", type=Path, nargs="+", metavar="DIR", help="a subject, or a folder of subjects")
    options.add_model(score, None)
    options.add_body(score)
    score.add_argument("--split", choices=("train", "val", "test"), default="test")
    score.add_argument("--every", type=options.at_least(int, 1), default=1, help="score only every n-th frame")
    score.add_argument("--unit", choices=options.METRES, default="m", help="of the scans")
    score.add_argument("--json", action="store_true", help="print one JSON object in place of the table")


def run(args: argparse.Namespace) -> int:
    if args.action == "generate":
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
        print(*folders, sep="\n")
        return 0
    report = workflows.score_scans(
        args.subjects, args.model, split=args.split, every=args.every, unit=args.unit, body=args.body
    )
    lines = [f"{report['frames']} scans of {report['subjects']} subjects", f"{'':26}{'learned':>9}{'bare mesh':>11}"]
    lines += [f"{name:26}{value:9.3f}{report['bare'][name]:11.3f}" for name, value in report["learned"].items()]
    print(json.dumps(report) if args.json else "\n".join(lines))
    return 0
