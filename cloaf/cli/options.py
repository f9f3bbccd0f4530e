"""Arguments that several commands share, and the settings that they stand for."""

import argparse
import json
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from cloaf.export.options import Exports
from cloaf.poses.options import METRES, ROTATION_FORMS, Reading

if TYPE_CHECKING:
    from cloaf.workflows import Summary, Written

N = TypeVar("N", int, float)
EXPORT_SUFFIXES = (".bvh", ".glb", ".png", ".mp4", ".html")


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


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what the file does not say, or says wrongly (see `cloaf info`)")
    group.add_argument("--up", choices=("y", "z", "camera"), help="its up axis")
    group.add_argument("--fps", type=at_least(float, 0.001), help="its frame rate")
    group.add_argument("--unit", choices=METRES, help="of its translation or joint positions")
    group.add_argument(
        "--rotations", choices=ROTATION_FORMS, metavar="FORM", help=f"one of {', '.join(ROTATION_FORMS)}"
    )
    group.add_argument("--first-axis", choices=("people", "frames"), help="what its outermost list or axis runs over")


def _or_auto(number: Callable[[str], float]) -> Callable[[str], float | str]:
    def number_or_auto(text: str) -> float | str:
        return text if text == "auto" else number(text)

    return number_or_auto


def add_scene(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--together", action="store_true", help="people who share a frame must not cross each other")
    parser.add_argument(
        "--floor",
        type=_or_auto(float),
        metavar="HEIGHT|auto",
        help="nothing may be below it, in metres along the up axis",
    )


def add_smooth(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--smooth", type=_or_auto(at_least(float, 0.0)), nargs="?", const="auto", default=0.0, metavar="FRAMES",
        help="smooth the motion first: as much as its noise calls for or, given a number, by a Gaussian this wide",
    )  # fmt: skip


def add_strict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--strict", action="store_true", help="the meshes that are written have no crossing at all, creases included"
    )
    parser.add_argument(
        "--gap", type=at_least(float, 0.0), default=0.0, metavar="MM", help="keep surfaces this far apart"
    )


def add_shard(parser: argparse.ArgumentParser) -> None:
    def shard(text: str) -> tuple[int, int]:
        index, count = map(int, text.split("/"))
        return index, count

    parser.add_argument(
        "--shard", type=shard, metavar="I/N", help="of a folder, do only every N-th file, from the I-th on"
    )


def is_dataset(args: argparse.Namespace, like_input: bool = False) -> bool:
    """Whether POSES is a folder of many files."""
    from cloaf import workflows

    if not args.path.is_dir() and args.shard:
        args.parser.error("--shard is for a folder of pose files")
    writes_folder = args.output and not args.output.suffix and not like_input
    return args.path.is_dir() and bool(args.shard or writes_folder or workflows.is_dataset(args.path, reading(args)))


def report_folder(summary: "Summary", as_json: bool = False) -> int:
    """Print the totals, and return the exit code."""
    rows, bad = summary.rows, [row for row in summary.rows if row["error"]]
    names = [name for name in dict.fromkeys(key for row in rows for key in row) if name not in ("file", "error")]
    totals = {name: sum(row.get(name, 0) for row in rows) for name in names}
    if as_json:
        print(json.dumps(totals | {"files": rows}))
    else:
        for row in rows if summary.table is None else ():
            print(f"{row['file']}: " + (row["error"] or ", ".join(f"{row[name]} {name}" for name in names)))
        counts = "".join(f", {count} {name.replace('_', ' ')}" for name, count in totals.items())
        print(f"{summary.table or 'in all'}: {len(rows)} files{counts}" + f"; {len(bad)} could not be read" * bool(bad))
    return int(bool(bad) or any(totals.get(name) for name in ("colliding", "unusable", "failed", "not_strict")))


def add_geometry(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--crease", type=at_least(float, 0.01), default=0.3, metavar="METRES",
        help="surfaces nearer than this along the body may fold into each other (default: 0.3)",
    )  # fmt: skip
    parser.add_argument("--threads", type=at_least(int, 1), help="default: CLOAF_THREADS, or every core")


def add_output(parser: argparse.ArgumentParser, any_name: bool = False) -> None:
    kind, name = (Path, "OUT") if any_name else (file_ending(".npz"), "OUT.npz")
    parser.add_argument("-o", "--output", type=kind, required=True, metavar=name)
    add_exports(parser)
    parser.add_argument("--meshes", type=Path, metavar="DIR", help="also write a mesh for every row")


def add_exports(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--export", dest="files", type=file_ending(*EXPORT_SUFFIXES), action="append", default=[], metavar="FILE",
        help="also write .bvh or .glb, or before and after as .png, .mp4 or .html; may be repeated",
    )  # fmt: skip
    parser.add_argument("--mesh-format", choices=("obj", "ply"), default="obj")


def body_choice(args: argparse.Namespace) -> Reading:
    return Reading(body=args.body, gender=args.gender, relaxed_hands=args.relaxed_hands)


def reading(args: argparse.Namespace) -> Reading:
    stated = body_choice(args)
    return replace(
        stated, up=args.up, fps=args.fps, unit=args.unit, rotations=args.rotations, first_axis=args.first_axis
    )


def exports(args: argparse.Namespace, strict: bool = False) -> Exports:
    return Exports(files=args.files, meshes=args.meshes, mesh_format=args.mesh_format, strict=strict)


def tally(status: Iterable[str]) -> str:
    counts = Counter(status)
    return ", ".join(f"{counts[name]} {name}" for name in ("clean", "fixed", "failed"))


def report(written: "Written") -> int:
    """Say what has been written, and return the exit code."""
    missing = 0 if written.strict is None else int((~written.strict).sum())
    meshes = "" if written.strict is None else f"; {len(written.strict) - missing} strict meshes, {missing} failed"
    print(f"{written.path}: {len(written.status)} frames, {tally(written.status)}{meshes}")
    return int("failed" in written.status or missing > 0 or bool(written.skipped))
