"""Remove self-intersections from poses, moving them as little as possible.

Exit code 0 if every frame of the output has passed the exact test, and 1 if any is marked `failed`.
"""

import argparse
from pathlib import Path
from typing import Any

from cloaf.cli import options
from cloaf.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    options.add_output(parser)
    parser.add_argument("--up", choices=("y", "z", "camera"), help="the file's up axis, for exports (default: inferred)")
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
    parser.add_argument("--seed", type=options.at_least(int, 0), default=0)
    options.add_geometry(parser)


def run(args: argparse.Namespace) -> int:
    from cloaf.cli.exports import finish
    from cloaf.flow.untangle import untangle, untangle_motion

    if args.independent and (args.smooth or args.start == "previous"):
        raise InputError("--smooth and `--start previous` need a motion; leave them out, or leave out --independent")
    options.check_writable(args.output, args.meshes, *args.export)
    subject = options.subject_of(args)
    body, file = subject.body, subject.file
    file.up = {"camera": "-y"}.get(args.up, args.up) or file.up
    settings: dict[str, Any] = {name: getattr(args, name) for name in ("start", "seed", "crease", "threads")}
    if args.keyposes:
        import numpy as np
        import torch

        from cloaf.datasets.motions import read_clips
        from cloaf.flow.keyposes import choose_keyposes

        settings["keyposes"] = choose_keyposes(body, torch.from_numpy(np.concatenate([c.poses for c in read_clips(args.keyposes)])))
    with options.progress_bar(len(subject.poses), "fix") as bar:
        if args.independent:
            result = untangle(body, subject.poses, subject.betas, progress=bar.update, **settings)
        else:
            settings |= {"track_ids": file.tracks, "frame_ids": file.frames, "smooth": args.smooth}
            result = untangle_motion(body, subject.poses, subject.betas, progress=bar.update, **settings)
    return finish(args, subject, result.poses, result.status)
