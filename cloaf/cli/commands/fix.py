"""Remove self-intersections from poses, moving them as little as possible.

Exit code 0 if every frame of the output has passed the exact test, and 1 if any is marked `failed`.
Run the same command again to resume.
"""

import argparse
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    options.add_output(parser)
    parser.add_argument(
        "--up", choices=("y", "z", "camera"), help="the file's up axis, for exports (default: inferred)"
    )
    parser.add_argument("--independent", action="store_true", help="the rows are unrelated poses, not a motion")
    parser.add_argument(
        "--start", choices=("auto", "previous", "jitter", "keyposes"), default="auto",
        help="where the flow looks first for a clean pose to start from",
    )  # fmt: skip
    parser.add_argument("--keyposes", type=Path, metavar="FILE|FOLDER", help="motions to take the 128 keyposes from")
    parser.add_argument(
        "--smooth", type=options.at_least(float, 0.0), nargs="?", const=1.5, default=0.0, metavar="FRAMES",
        help="smooth the motion first, by a Gaussian this wide (1.5 if no value is given)",
    )  # fmt: skip
    parser.add_argument("--method", choices=("flow", "coap"), default="flow", help="the flow, or COAP's optimiser")
    parser.add_argument("--field", choices=("direct", "learned"), default="direct", help="what drives the flow")
    parser.add_argument(
        "--weights", type=Path, metavar="FILE", help="of the learned field or of COAP (default: the open body's)"
    )
    parser.add_argument("--solver", choices=("dopri5", "rk4", "euler"), default="dopri5", help="for the learned field")
    parser.add_argument(
        "--unguarded",
        dest="guarded",
        action="store_false",
        help="the paper's flow, without checked steps; for research",
    )
    parser.add_argument("--prior", action="store_true", help="add the pose prior to COAP's optimiser")
    parser.add_argument("--seed", type=options.at_least(int, 0), default=0)
    options.add_geometry(parser)


def run(args: argparse.Namespace) -> int:
    return options.report(options.call(workflows.fix_poses, args))
