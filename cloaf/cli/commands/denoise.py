"""Denoise a motion with the pose prior, fill in joints that are NaN, and repair what then collides."""

import argparse
from pathlib import Path

from cloaf.cli import options
from cloaf.progress import progress_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    options.add_output(parser)
    parser.add_argument(
        "--occluded", nargs="+", default=[], metavar="JOINT", help="joints, such as left_elbow, to fill in throughout"
    )
    parser.add_argument("--strength", type=options.at_least(float, 0.0), default=1.0, help="scales the prior's weight")
    parser.add_argument("--weights", type=Path, metavar="FILE", help="of the prior (default: the shipped one)")
    options.add_geometry(parser)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from cloaf import InputError, prior, untangle_motion
    from cloaf.body.skeleton import SHARED_JOINTS
    from cloaf.cli.exports import finish
    from cloaf.flow.smoothing import stretches

    options.check_writable(args.output, args.meshes, *args.export)
    subject, network = options.subject_of(args), prior.load(args.weights) if args.weights else prior.pretrained()
    file, poses, names = subject.file, subject.poses.clone(), subject.body.joint_names[:SHARED_JOINTS]
    for name in args.occluded:
        if name not in names[1:]:
            raise InputError(f"--occluded names {name!r}, which is no joint; choose from {', '.join(names[1:])}")
        poses[:, 3 * names.index(name)] = float("nan")
    with progress_bar(len(poses), "denoise") as bar:
        for span in stretches(np.ones(len(poses), bool), file.tracks, file.frames):
            if poses[span, : 3 * SHARED_JOINTS].isfinite().any():  # with nothing seen there is nothing to go on
                poses[span] = prior.denoise(network, poses[span], strength=args.strength)
            bar.update(len(span))
    with progress_bar(len(poses), "fix") as bar:
        order = {"track_ids": file.tracks, "frame_ids": file.frames, "crease": args.crease, "threads": args.threads}
        result = untangle_motion(subject.body, poses, subject.betas, progress=bar.update, **order)
    file.poses[~np.isfinite(file.poses) & result.poses.isfinite().numpy()] = 0  # hidden fingers were tested flat
    changed = (result.poses != subject.poses).any(1).numpy() & (result.status == "clean")
    return finish(args, subject, result.poses, np.where(changed, "fixed", result.status))
