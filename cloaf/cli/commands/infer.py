"""Estimate a collision-free 3D body for each person in an image, a folder of images or a video.

Writes DIR/poses.npz, overlays, and meshes. Exit code 1 if a file had to be skipped or a body could not be made clean.
"""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from contextlib import ExitStack, suppress
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options, values
from cloaf.cli.quick_start import import_torch_and_roma, quick_imports
from cloaf.cli.summaries import format_status_counts
from cloaf.export.options import Exports
from cloaf.inference.settings import InferenceSettings


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags of `cloaf infer`."""
    parser.add_argument("source", type=Path, metavar="IMAGE|FOLDER|VIDEO")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    options.add_body(parser)
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="a regressor's file, `photo`, `photo-plain` or `base` (default: `photo`, refined on the keypoints)",
    )
    options.add_checkpoint_form(parser)
    parser.add_argument("--eft", action="store_true", help="fine-tune the regressor on each person's keypoints")
    parser.add_argument("--boxes", type=Path, metavar="FILE|FOLDER", help="labels whose boxes say where the people are")
    parser.add_argument(
        "--keypoints",
        type=Path,
        metavar="FILE|FOLDER",
        help="labels whose keypoints replace the detected ones: COCO's, OpenPose's, AlphaPose's, MPII's or YOLO's",
    )
    parser.add_argument(
        "--keypoint-names",
        metavar="SKELETON|NAME,NAME,...",
        help="what the file's points are, if it does not say: a skeleton such as `crowdpose`, or their names in order",
    )
    parser.add_argument(
        "--focal", type=values.at_least(float, 1.0), metavar="PIXELS", help="the focal length, if known"
    )
    parser.add_argument(
        "--intrinsics",
        type=_numbers,
        metavar="FX,FY,CX,CY",
        help="the focal lengths and the principal point, in the upright picture's pixels (default: as its file states)",
    )
    parser.add_argument("--no-fix", dest="fix", action="store_false", help="leave collisions in, and only label them")
    parser.add_argument(
        "--labels",
        type=values.file_ending(".json"),
        metavar="FILE",
        help="also write training labels in COCO-EFT's layout",
    )
    options.add_exports(parser)
    parser.add_argument("--meshes", action=BooleanOptionalAction, help="default: for images, but not for a video")
    parser.add_argument(
        "--landmarks", type=Path, metavar="DIR", help="find people with BlazePose, whose weights are in this folder"
    )
    parser.add_argument("--no-pictures", dest="pictures", action="store_false", help="draw no overlays")
    options.add_strict(parser)
    parser.add_argument("--device", default=InferenceSettings.device, help="for the regressor")


def run(args: Namespace) -> int:
    """Estimate the bodies, and print how many there are and what their repair came to."""
    settings = _settings_from(args)
    with ExitStack() as stack:
        with quick_imports():
            from cloaf.inference.head_start import HeadStart

            head_start = stack.enter_context(HeadStart(args.source, settings))
            head_start.detect()
            import_torch_and_roma()
            head_start.look_in_boxes()
            infer_to_folder = workflows.infer_to_folder
        inferred = infer_to_folder(
            args.source,
            args.output,
            body=args.body,
            labels=args.labels,
            meshes=args.meshes,
            pictures=args.pictures,
            exports=Exports(files=args.files, mesh_format=args.mesh_format, strict=args.strict),
            settings=settings,
        )

    num_people = len(set(inferred.track_ids))
    counts = f"{len(inferred)} bodies of {num_people} people, {format_status_counts(inferred.status)}"
    if inferred.unreadable:
        counts += f"; skipped {len(inferred.unreadable)} files"
    print(f"{args.output / 'poses.npz'}: {counts}")

    # With --no-fix a colliding body is marked `failed` too, but it is what the user asked for.
    has_failed_repairs = args.fix and "failed" in inferred.status
    has_failed_meshes = inferred.strict is not None and not inferred.strict.all()
    return 1 if inferred.unreadable or has_failed_repairs or has_failed_meshes else 0


def _settings_from(args: Namespace) -> InferenceSettings:
    """Return how people are to be found, and their bodies estimated."""
    return InferenceSettings(
        checkpoint=args.checkpoint,
        boxes=args.boxes,
        keypoints=args.keypoints,
        eft=args.eft,
        focal=args.focal,
        intrinsics=args.intrinsics,
        fix=args.fix,
        landmarks=args.landmarks,
        device=args.device,
        camera=args.camera,
        gap=args.gap,
        keypoint_names=args.keypoint_names,
        class_path=args.class_path,
        class_arguments=args.class_arguments,
    )


def _numbers(text: str) -> tuple[float, ...]:
    """Return the numbers in a text that separates them by commas."""
    with suppress(ValueError):
        return tuple(map(float, text.split(",")))
    raise ArgumentTypeError(f"{text} is no list of numbers; write it as 1400,1400,960,540")
