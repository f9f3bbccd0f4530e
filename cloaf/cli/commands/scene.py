"""Move bodies out of a scene, given as a raw point cloud or a mesh, and repair what then collides.

Exit code 1 if a body could not be made free of self-intersections.
"""

import argparse
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    parser.add_argument(
        "--scene", type=Path, required=True, metavar="FILE", help="PLY, OBJ, GLB, XYZ or npy, in the poses' frame"
    )
    parser.add_argument(
        "--unit", choices=options.METRES, help="of the scene (default: metres, if its size allows that)"
    )
    options.add_model(parser, "coap", "--weights")
    options.add_output(parser)


def run(args: argparse.Namespace) -> int:
    written, before, after = workflows.clear_scene(
        args.path,
        args.output,
        args.scene,
        unit=args.unit,
        model=args.model,
        reading=options.body_choice(args),
        exports=options.exports(args),
    )
    print(f"scene points inside the body: {before} before, {after} after")
    return options.report(written)
