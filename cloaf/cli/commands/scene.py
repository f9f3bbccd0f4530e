"""Move bodies out of a scene, given as a raw point cloud or a mesh, and repair what then collides.

Exit code 1 if a body could not be made free of self-intersections.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options
from cloaf.cli.summaries import report_written


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf scene`."""
    options.add_poses(parser)
    parser.add_argument(
        "--scene", type=Path, required=True, metavar="FILE", help="PLY, OBJ, GLB, XYZ or npy, in the poses' frame"
    )
    parser.add_argument("--unit", choices=options.UNITS, help="of the scene (default: metres, if its size allows that)")
    options.add_model(parser, "--weights", default="coap")
    options.add_output(parser)


def run(args: Namespace) -> int:
    """Move the bodies, and print how much of the scene is still inside them."""
    written, inside_before, inside_after = workflows.clear_scene(
        args.path,
        args.output,
        args.scene,
        unit=args.unit,
        model=args.model,
        reading=options.body_choice_from(args),
        exports=options.exports_from(args),
    )
    print(f"scene points inside the body: {inside_before} before, {inside_after} after")
    return report_written(written)
