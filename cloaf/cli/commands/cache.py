"""Compile the collision code and build a body's tables now, so that no later run waits for them.

They go to CLOAF_CACHE, or else to the user's cache folder. Run this when building a container image. The code is
compiled for this processor and for any other with the same architecture, and the folder may be read-only afterwards.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli.options import add_crease


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf cache`."""
    parser.add_argument(
        "--body",
        type=Path,
        action="append",
        default=[],
        metavar="FILE|FOLDER",
        help="a model, a folder of them, or `open-smplx`; may be repeated (default: CLOAF_BODY, or the open body)",
    )
    add_crease(parser, "the crease distance that later runs will use")
    parser.add_argument("--this-cpu", dest="portable", action="store_false", help="compile for this processor only")


def run(args: Namespace) -> int:
    """Fill the cache, and print what it now serves."""
    filled = workflows.fill_cache(args.body, crease=args.crease, portable=args.portable)
    print(f"{filled.folder}: code for {' and '.join(filled.cpus)}, and tables for {', '.join(filled.bodies)}")
    return 0
