"""Write a web page that plays poses before and after their repair. It works offline."""

import argparse
from pathlib import Path

import cloaf
from cloaf import workflows
from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    parser.add_argument("-o", "--output", type=options.file_ending(".html"), required=True, metavar="VIEW.html")
    parser.add_argument(
        "--after", type=Path, metavar="FILE", help="what `cloaf fix` made of POSES (default: repair them now)"
    )
    parser.add_argument("--independent", action="store_true", help="the rows are unrelated poses, not a motion")
    options.add_scene(parser)
    options.add_reading(parser)


def run(args: argparse.Namespace) -> int:
    settings = cloaf.RepairSettings(independent=args.independent, together=args.together, floor=args.floor)
    page = workflows.view_poses(
        args.path, args.output, after=args.after, settings=settings, reading=options.reading(args)
    )
    print(f"{page}: open it in a browser")
    return 0
