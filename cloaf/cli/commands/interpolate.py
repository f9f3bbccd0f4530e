"""Make a collision-free motion between two clean poses: the first and last rows of a file, or one row of two files."""

import argparse
from pathlib import Path
from typing import Any

from cloaf.cli import options
from cloaf.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_poses(parser)
    parser.add_argument("end", type=Path, nargs="?", metavar="END", help="a second file, for the end pose")
    options.add_output(parser)
    parser.add_argument(
        "--rows", type=int, nargs=2, default=(0, -1), metavar=("START", "END"), help="default: 0 and -1"
    )
    parser.add_argument("--frames", type=options.at_least(int, 2), default=30)
    parser.add_argument("--field", choices=("direct", "learned"), default="direct")
    parser.add_argument("--weights", type=Path, metavar="FILE", help="of the learned field (default: the open body's)")


def run(args: argparse.Namespace) -> int:
    from dataclasses import replace

    import numpy as np

    from cloaf import flow
    from cloaf.cli.exports import finish
    from cloaf.io.subjects import load_subject

    options.check_writable(args.output, args.meshes, *args.export)
    first = options.subject_of(args)
    last = (
        load_subject(args.end, args.body, args.gender, relaxed_hands=args.relaxed_hands, quiet=True)
        if args.end
        else first
    )
    for subject, path, row in zip((first, last), (args.poses, args.end or args.poses), args.rows, strict=True):
        if not -len(subject.poses) <= row < len(subject.poses):
            raise InputError(f"{path}: has {len(subject.poses)} rows, so no row {row}; change --rows")
    (a, b), file = args.rows, first.file
    field: Any = flow.load_field(first.body, args.weights) if args.field == "learned" or args.weights else "direct"
    try:
        motion = flow.interpolate(
            first.body, first.poses[a], last.poses[b].to(first.poses), first.betas[a], frames=args.frames, field=field
        )
    except InputError as error:
        raise InputError(f"{args.poses}{f' to {args.end}' if args.end else ''}: {error}") from error
    first.file = replace(
        file,
        poses=motion.poses.numpy().copy(),
        betas=file.betas if file.betas.ndim == 1 else file.betas[a],
        trans=np.linspace(file.trans[a], last.file.trans[b], args.frames),
        expression=None if file.expression is None else file.expression[[a] * args.frames],
        tracks=None,
        frames=None,
        extras={},
    )
    first.poses, first.betas = motion.poses, first.betas[a].expand(args.frames, -1)
    return finish(args, first, motion.poses, motion.status)
