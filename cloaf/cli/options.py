"""Arguments that several commands share, and handing them to a workflow."""

import argparse
import inspect
import math
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from cloaf.workflows import Written

N = TypeVar("N", int, float)
R = TypeVar("R")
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


def add_config(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "--config", type=Path, required=required, metavar="FILE", help="a YAML file, or a shipped one's name"
    )


def add_poses(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="POSES", help="a pose file, recognised by its content")
    add_body(parser)
    parser.add_argument(
        "--gender", choices=("neutral", "male", "female"), help="which model of a folder (default: the file's)"
    )
    parser.add_argument("--relaxed-hands", action="store_true", help="fingers are relative to the model's mean hand")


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
        "--export", dest="files", type=file_ending(*EXPORT_SUFFIXES), action="append", default=[], metavar="FILE",
        help="also write .bvh or .glb, or before and after as .png or .mp4; may be repeated",
    )  # fmt: skip
    parser.add_argument("--mesh-format", choices=("obj", "ply"), default="obj")


def call(workflow: Callable[..., R], args: argparse.Namespace, *printing: str) -> R:
    """Give each argument to the parameter of its name, or else to the settings object that has such a field.

    `printing` are those that the command keeps for itself.
    """
    left = {name: value for name, value in vars(args).items() if name not in ("module", "parser", "action", *printing)}
    parameters = inspect.signature(workflow).parameters
    given = {name: left.pop(name) for name in parameters if name in left}
    for name, parameter in parameters.items():
        if is_dataclass(default := parameter.default) and not isinstance(default, type):
            given[name] = replace(default, **{f.name: left.pop(f.name) for f in fields(default) if f.name in left})
    return workflow(**given, **left)


def tally(status: Iterable[str]) -> str:
    return ", ".join(f"{list(status).count(name)} {name}" for name in ("clean", "fixed", "failed"))


def report(written: "Written") -> int:
    """Say what has been written, and return the exit code."""
    print(f"{written.path}: {len(written.status)} frames, {tally(written.status)}")
    return int("failed" in written.status)
