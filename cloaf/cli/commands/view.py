"""Write a web page that plays poses before and after their repair. It works offline."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options, values
from cloaf.repair.settings import RepairSettings


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf view`."""
    options.add_poses(parser)
    parser.add_argument("-o", "--output", type=values.file_ending(".html"), required=True, metavar="VIEW.html")
    parser.add_argument(
        "--after", type=Path, metavar="FILE", help="what `cloaf fix` made of POSES (default: repair them now)"
    )
    options.add_independent(parser)
    options.add_scene(parser)
    options.add_reading(parser)


def run(args: Namespace) -> int:
    """Write the page, and print where it is."""
    page = workflows.view_poses(
        args.path,
        args.output,
        after=args.after,
        settings=RepairSettings(independent=args.independent, together=args.together, floor=args.floor),
        reading=options.reading_from(args),
    )
    print(f"{page}: open it in a browser")
    return 0
