"""Test poses exactly for self-intersections.

Exit code 0 if every frame is clean, and 1 if any collides or holds NaN.
"""

import json
from argparse import SUPPRESS, ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options
from cloaf.cli.findings import describe_findings, findings_report
from cloaf.cli.summaries import report_folder
from cloaf.repair.settings import RepairSettings


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf check`."""
    options.add_poses(parser)
    options.add_geometry(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object, with counts for every frame")
    # Every row is tested alone anyway. The flag is accepted so that `check` can be given the flags of `fix`.
    parser.add_argument("--independent", action="store_true", help=SUPPRESS)
    options.add_scene(parser)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="for a folder: write summary.csv here, and resume from here"
    )
    options.add_shard(parser)
    options.add_reading(parser)


def run(args: Namespace) -> int:
    """Test a file or a folder of files, and print what collides."""
    reading = options.reading_from(args)
    settings = RepairSettings(crease=args.crease, together=args.together, floor=args.floor, threads=args.threads)

    if options.is_dataset(args, reading):
        shard = args.shard or options.WHOLE_FOLDER
        summary = workflows.check_folder(args.path, args.output, shard=shard, reading=reading, settings=settings)
        return report_folder(summary, as_json=args.json)

    if args.output:
        args.parser.error("-o is for a folder of pose files; redirect --json to keep one file's result")
    checked = workflows.check_poses(args.path, reading=reading, settings=settings)
    report = findings_report(checked)
    if args.json:
        print(json.dumps(report))
    else:
        print(f"{args.path}: {report['colliding']} of {report['frames']} frames collide on {checked.body}")
        for line in describe_findings(checked, report):
            print(f"  {line}")
    has_faults = report["colliding"] or report["unusable"] or checked.skipped
    return 1 if has_faults else 0
