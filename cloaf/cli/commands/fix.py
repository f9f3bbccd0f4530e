"""Remove self-intersections from poses, moving them as little as possible.

Exit code 0 if every frame of the output has passed the exact test, and 1 if any is marked `failed`.
Run the same command again to resume.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cloaf.cli import options
from cloaf.errors import InputError
from cloaf.progress import progress_bar

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from torch import Tensor

    from cloaf.io.journal import Journal
    from cloaf.io.subjects import Subject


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
        "--unguarded", action="store_true", help="the paper's flow, without checked steps; for research"
    )
    parser.add_argument("--prior", action="store_true", help="add the pose prior to COAP's optimiser")
    parser.add_argument("--seed", type=options.at_least(int, 0), default=0)
    options.add_geometry(parser)


def run(args: argparse.Namespace) -> int:
    from cloaf.cli.exports import finish
    from cloaf.io.journal import Journal, stamp

    _refuse_idle_options(args)
    options.check_writable(args.output, args.meshes, *args.export)
    subject = options.subject_of(args)
    body, file = subject.body, subject.file
    file.up = {"camera": "-y"}.get(args.up, args.up) or file.up
    if args.method == "coap":
        return finish(args, subject, *_with_coap(args, subject))
    settings: dict[str, Any] = {name: getattr(args, name) for name in ("start", "seed", "crease", "threads")}
    if args.field == "learned":
        from cloaf.flow.neural.learned import load_field

        settings |= {"field": load_field(body, args.weights, solver=args.solver), "guarded": not args.unguarded}
    if args.keyposes:
        import numpy as np
        import torch

        from cloaf.datasets.motions import read_clips
        from cloaf.flow.keyposes import choose_keyposes

        settings["keyposes"] = choose_keyposes(
            body, torch.from_numpy(np.concatenate([c.poses for c in read_clips(args.keyposes)]))
        )
    chosen = {name: value for name, value in vars(args).items() if name not in ("module", "parser", "threads")}
    with Journal(args.output, chosen, stamp(args.poses, args.weights, args.keyposes), body.template) as journal:
        return finish(args, subject, *_with_flow(args, subject, settings, journal))


def _with_flow(
    args: argparse.Namespace, subject: "Subject", settings: dict[str, Any], journal: "Journal"
) -> tuple["Tensor", "NDArray"]:
    from functools import partial

    import numpy as np
    import torch

    from cloaf.collision.check import check
    from cloaf.collision.rows import Rows
    from cloaf.flow.pieces import PIECE_FRAMES, pieces
    from cloaf.flow.smoothing import stretches
    from cloaf.flow.untangle import untangle, untangle_motion

    body, poses, betas, count = subject.body, subject.poses.clone(), subject.betas, len(subject.poses)
    spans, clean = [np.arange(count)], np.ones(count, bool) if args.independent else None
    if not args.independent:
        spans = stretches(Rows(body, poses, betas).usable, subject.file.tracks, subject.file.frames)
        if not args.smooth and any(len(span) > PIECE_FRAMES for span in spans):
            with progress_bar(count, "check") as bar:
                clean = check(
                    body, poses, betas, crease=args.crease, threads=args.threads, progress=bar.update
                ).clean.numpy()

    def repair(rows: "NDArray", tracks: "NDArray") -> tuple["Tensor", "NDArray"]:
        way = untangle if args.independent else partial(untangle_motion, track_ids=tracks, smooth=args.smooth)
        result = way(body, subject.poses[rows], betas[rows], progress=bar.update, **settings)
        return result.poses, result.status

    status, done = np.full(count, "failed"), 0
    with progress_bar(count, "fix") as bar:
        for number, (rows, tracks) in enumerate(pieces(spans, clean)):
            repaired, status[rows] = journal.piece(number, partial(repair, rows, tracks))
            poses[rows], done = torch.from_numpy(repaired), done + len(rows)
            bar.update(done - bar.n)
    return poses, status


def _refuse_idle_options(args: argparse.Namespace) -> None:
    coap, learned = args.method == "coap", args.field == "learned"
    for clash, message in (
        (
            args.independent and (args.smooth or args.start == "previous"),
            "--smooth and `--start previous` need a motion, not --independent",
        ),
        (
            coap and (learned or args.smooth or args.keyposes or args.start != "auto"),
            "--field, --smooth, --start and --keyposes are for `--method flow`",
        ),
        (
            not learned and (args.unguarded or args.solver != "dopri5"),
            "--unguarded and --solver are for `--field learned`",
        ),
        (args.weights and not (coap or learned), "--weights is for `--field learned` or `--method coap`"),
        (args.prior and not coap, "--prior is for `--method coap`"),
    ):
        if clash:
            raise InputError(f"{message}; change one of them")


def _with_coap(args: argparse.Namespace, subject: "Subject") -> tuple["Tensor", "NDArray"]:
    import numpy as np

    from cloaf import occupancy, prior
    from cloaf.collision.check import check
    from cloaf.occupancy.optimise import resolve_self_intersections

    body, poses, betas = subject.body, subject.poses.clone(), subject.betas
    model = occupancy.load(args.weights, body) if args.weights else occupancy.pretrained("coap", body)
    found = check(body, poses, betas, crease=args.crease, threads=args.threads)
    status, rows = np.where(found.clean.numpy(), "clean", "failed"), (found.crossings > 0).nonzero()[:, 0]
    with progress_bar(len(rows), "fix") as bar:
        guide = prior.pretrained() if args.prior else None
        moved = resolve_self_intersections(model, poses[rows], betas[rows], prior=guide, progress=bar.update)
    clean = check(body, moved, betas[rows], crease=args.crease, threads=args.threads).clean
    poses[rows[clean]], status[rows[clean].numpy()] = moved[clean], "fixed"
    return poses, status
