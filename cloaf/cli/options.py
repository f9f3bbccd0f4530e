"""Arguments that several commands share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from cloaf.errors import InputError

if TYPE_CHECKING:
    from cloaf.io.subjects import Subject
    from cloaf.occupancy import ImplicitBody

N = TypeVar("N", int, float)
UNITS = ("m", "cm", "mm")
EXPORT_SUFFIXES = (".bvh", ".glb", ".png", ".mp4")


def at_least(kind: type[N], least: N) -> Callable[[str], N]:
    def number(text: str) -> N:
        if not least <= (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"must be {least} or more")
        return value

    return number


def file_ending(*suffixes: str) -> Callable[[str], Path]:
    def path(text: str) -> Path:
        if Path(text).suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{text} must end in {' or '.join(suffixes)}")
        if Path(text).is_dir():
            raise argparse.ArgumentTypeError(f"{text} is a folder")
        return Path(text).expanduser()

    return path


def add_body(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--body",
        type=Path,
        metavar="FILE|FOLDER",
        help="SMPL, SMPL-H or SMPL-X, or `open-smplx` (default: CLOAF_BODY, or the open body)",
    )


def add_model(parser: argparse.ArgumentParser, default: str | None, *aliases: str) -> None:
    parser.add_argument(
        "--model", *aliases, default=default, required=default is None, metavar="NAME|FILE",
        help="a file of weights, or a shipped one: coap, hipnet, xavatar" + f" (default: {default})" * bool(default),
    )  # fmt: skip


def add_poses(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("poses", type=Path, metavar="POSES", help="a pose file, recognised by its content")
    add_body(parser)
    parser.add_argument(
        "--gender", choices=("neutral", "male", "female"), help="which model of a folder (default: the file's)"
    )
    parser.add_argument("--relaxed-hands", action="store_true", help="fingers are relative to the model's mean hand")


def subject_of(args: argparse.Namespace) -> "Subject":
    from cloaf.io.subjects import load_subject

    return load_subject(args.poses, args.body, args.gender, relaxed_hands=args.relaxed_hands)


def subject_and_model(args: argparse.Namespace) -> tuple["Subject", "ImplicitBody"]:
    """The poses, on the body that an implicit body was trained for: one with fingers if it has them."""
    from cloaf.io.bodies import OPEN_BODY, OPEN_SMPLX
    from cloaf.io.subjects import load_subject
    from cloaf.occupancy.loading import family_of, named

    def on(body: Path | None, quiet: bool = False) -> "Subject":
        return load_subject(
            args.poses, body, args.gender, relaxed_hands=args.relaxed_hands, quiet=quiet, family=family_of(args.model)
        )

    subject = on(args.body)
    model = named(args.model, subject.body)
    if model.body is not subject.body:
        first, subject = subject, on(OPEN_SMPLX if model.body.num_joints == 55 else OPEN_BODY, quiet=True)
        if first.ignores_betas:
            subject.betas[:, : subject.body.num_shapes], subject.file.body_id = 0, first.file.body_id
    return subject, model


def add_geometry(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--crease", type=at_least(float, 0.01), default=0.3, metavar="METRES",
        help="surfaces nearer than this along the body may fold into each other (default: 0.3)",
    )  # fmt: skip
    parser.add_argument("--threads", type=at_least(int, 1), help="default: CLOAF_THREADS, or every core")


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=file_ending(".npz"), required=True, metavar="OUT.npz")
    add_exports(parser)
    parser.add_argument("--meshes", type=Path, metavar="DIR", help="also write a mesh for every row")


def add_exports(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--export", type=file_ending(*EXPORT_SUFFIXES), action="append", default=[], metavar="FILE",
        help="also write .bvh or .glb, or before and after as .png or .mp4; may be repeated",
    )  # fmt: skip
    parser.add_argument("--mesh-format", choices=("obj", "ply"), default="obj")


def check_writable(*paths: Path | None) -> None:
    """Fail before the long work, not after it."""
    import os

    for path in filter(None, paths):
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(
                f"{path}: cannot be written, since {folder} is not a writable folder; choose another place"
            )


def ranges(rows: list[int], most: int = 12) -> str:
    """Such as `3-7, 12`."""
    spans: list[list[int]] = []
    for row in rows:
        if spans and row == spans[-1][1] + 1:
            spans[-1][1] = row
        else:
            spans.append([row, row])
    told = ", ".join(f"{a}-{b}" if b > a else str(a) for a, b in spans[:most])
    return told + (", ..." if len(spans) > most else "")
