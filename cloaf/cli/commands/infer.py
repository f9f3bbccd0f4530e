"""Estimate a collision-free 3D body for each person in an image, a folder of images or a video.

Writes DIR/poses.npz, overlays, and meshes. Exit code 1 if a file had to be skipped or a body could not be made clean.
"""

import argparse
from pathlib import Path

from cloaf import workflows
from cloaf.cli import options
from cloaf.inference.settings import InferenceSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="IMAGE|FOLDER|VIDEO")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    options.add_body(parser)
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="a regressor's file, `photo`, `photo-plain` or `base` (default: `photo`, refined on the keypoints)",
    )
    parser.add_argument("--camera", choices=("s(X+t)", "sX+t"), help="which camera an EFT checkpoint means")
    parser.add_argument("--eft", action="store_true", help="fine-tune the regressor on each person's keypoints")
    parser.add_argument(
        "--boxes", type=Path, metavar="COCO.json", help="where the people are; its keypoints are not used"
    )
    parser.add_argument(
        "--keypoints", type=Path, metavar="FILE|FOLDER", help="COCO's or OpenPose's, in place of the detected ones"
    )
    parser.add_argument(
        "--focal", type=options.at_least(float, 1.0), metavar="PIXELS", help="the focal length, if known"
    )
    parser.add_argument("--no-fix", dest="fix", action="store_false", help="leave collisions in, and only label them")
    parser.add_argument(
        "--labels",
        type=options.file_ending(".json"),
        metavar="FILE",
        help="also write training labels in COCO-EFT's layout",
    )
    options.add_exports(parser)
    parser.add_argument(
        "--meshes", action=argparse.BooleanOptionalAction, help="default: for images, but not for a video"
    )
    parser.add_argument(
        "--landmarks", type=Path, metavar="DIR", help="find people with BlazePose, whose weights are in this folder"
    )
    parser.add_argument("--no-pictures", dest="pictures", action="store_false", help="draw no overlays")
    options.add_strict(parser)
    parser.add_argument("--device", default="auto", help="for the regressor")


def run(args: argparse.Namespace) -> int:
    settings = InferenceSettings(
        checkpoint=args.checkpoint,
        boxes=args.boxes,
        keypoints=args.keypoints,
        eft=args.eft,
        focal=args.focal,
        fix=args.fix,
        landmarks=args.landmarks,
        device=args.device,
        camera=args.camera,
        gap=args.gap,
    )
    found = workflows.infer_to_folder(
        args.source,
        args.output,
        body=args.body,
        labels=args.labels,
        meshes=args.meshes,
        pictures=args.pictures,
        exports=workflows.Exports(files=args.files, mesh_format=args.mesh_format, strict=args.strict),
        settings=settings,
    )
    counts = options.tally(found.status) + (f"; skipped {len(found.unreadable)} files" if found.unreadable else "")
    print(f"{args.output / 'poses.npz'}: {len(found)} bodies of {len(set(found.track_ids))} people, {counts}")
    return int(
        bool(found.unreadable)
        or (found.strict is not None and not found.strict.all())
        or ("failed" in found.status and args.fix)
    )
