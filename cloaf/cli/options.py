"""The flags that several commands share, and the settings objects that they stand for.

An `add_...` function declares a group of flags. Where a group fills a settings object, a `..._from` function follows
it and builds that object. A flag takes its default from the object's field, so that the two cannot drift apart.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from cloaf import workflows
from cloaf.cli import values
from cloaf.export.options import Exports
from cloaf.poses.options import GENDERS, METRES, REPRESENTATIONS, Reading
from cloaf.repair.settings import RepairSettings

UNITS = tuple(METRES)
EXPORT_SUFFIXES = (".bvh", ".glb", ".png", ".mp4", ".html")
WHOLE_FOLDER = (0, 1)
"""The shard that holds every file."""


# Models and configs


def add_body(parser: ArgumentParser) -> None:
    """Add `--body`."""
    parser.add_argument(
        "--body",
        type=Path,
        metavar="FILE|FOLDER",
        help="SMPL, SMPL-H or SMPL-X, or `open-smplx` (default: CLOAF_BODY, or the open body)",
    )


def add_model(parser: ArgumentParser, *aliases: str, default: str | None = None) -> None:
    """Add `--model`, which names an implicit body. Without a default it is required."""
    help_text = "a file of weights, or a shipped one: coap, hipnet, xavatar"
    if default:
        help_text += f" (default: {default})"
    parser.add_argument(
        "--model", *aliases, default=default, required=default is None, metavar="NAME|FILE", help=help_text
    )


def add_checkpoint_form(parser: ArgumentParser) -> None:
    """Add the flags for what a regressor's checkpoint does not say itself: its class, and its camera."""
    parser.add_argument(
        "--class-path", metavar="MODULE.CLASS", help="the class of a checkpoint that holds a network of your own"
    )
    parser.add_argument(
        "--class-arguments", type=values.json_object, metavar="JSON", help="the keywords of that class's constructor"
    )
    parser.add_argument("--camera", choices=("s(X+t)", "sX+t"), help="which camera an EFT checkpoint means")


def add_config(parser: ArgumentParser, required: bool = True) -> None:
    """Add `--config`."""
    parser.add_argument(
        "--config", type=Path, required=required, metavar="FILE", help="a YAML file, or a shipped one's name"
    )


# The input


def add_poses(parser: ArgumentParser) -> None:
    """Add the pose file, and the flags that say which body it is posed on."""
    parser.add_argument("path", type=Path, metavar="POSES", help="a pose file, recognised by its content")
    add_body(parser)
    parser.add_argument("--gender", choices=GENDERS, help="which model of a folder (default: the file's)")
    parser.add_argument("--relaxed-hands", action="store_true", help="fingers are relative to the model's mean hand")


def body_choice_from(args: Namespace) -> Reading:
    """Return how to read a pose file, for a command that has only the flags of `add_poses`."""
    return Reading(body=args.body, gender=args.gender, relaxed_hands=args.relaxed_hands)


def add_reading(parser: ArgumentParser) -> None:
    """Add the flags that state a pose file's conventions."""
    group = parser.add_argument_group("what the file does not say, or says wrongly (see `cloaf info`)")
    group.add_argument("--up", choices=("y", "z", "camera"), help="its up axis")
    group.add_argument("--fps", type=values.at_least(float, 0.001), help="its frame rate")
    group.add_argument("--unit", choices=UNITS, help="of its translation or joint positions")
    group.add_argument(
        "--rotations", choices=REPRESENTATIONS, metavar="FORM", help=f"one of {', '.join(REPRESENTATIONS)}"
    )
    group.add_argument("--first-axis", choices=("people", "frames"), help="what its outermost list or axis runs over")


def reading_from(args: Namespace) -> Reading:
    """Return how to read a pose file, for a command that has the flags of `add_poses` and `add_reading`."""
    return replace(
        body_choice_from(args),
        up=args.up,
        fps=args.fps,
        unit=args.unit,
        rotations=args.rotations,
        first_axis=args.first_axis,
    )


def add_shard(parser: ArgumentParser) -> None:
    """Add `--shard`, with which several machines share a folder."""
    parser.add_argument(
        "--shard", type=values.shard, metavar="I/N", help="of a folder, do only every N-th file, from the I-th on"
    )


def is_dataset(args: Namespace, reading: Reading, like_input: bool = False) -> bool:
    """Return whether POSES is a folder of many pose files, rather than one file or one motion's frames."""
    if not args.path.is_dir():
        if args.shard:
            args.parser.error("--shard is for a folder of pose files")
        return False
    # The flags can settle it. An output with no suffix is a folder of results, unless --like-input asks for a folder
    # of frames like the one that was read.
    writes_many_results = args.output and not args.output.suffix and not like_input
    if args.shard or writes_many_results:
        return True
    return workflows.is_dataset(args.path, reading)


# The exact test and the repair. These flags are fields of `RepairSettings`.


def add_crease(parser: ArgumentParser, meaning: str) -> None:
    """Add `--crease`, with what it means to the command as its help."""
    parser.add_argument(
        "--crease",
        type=values.at_least(float, 0.01),
        default=RepairSettings.crease,
        metavar="METRES",
        help=f"{meaning} (default: %(default)s)",
    )


def add_geometry(parser: ArgumentParser) -> None:
    """Add `--crease` and `--threads`, which every exact test takes."""
    add_crease(parser, "surfaces nearer than this along the body may fold into each other")
    parser.add_argument("--threads", type=values.at_least(int, 1), help="default: CLOAF_THREADS, or every core")


def add_scene(parser: ArgumentParser) -> None:
    """Add `--together` and `--floor`, which make the bodies' places matter."""
    parser.add_argument("--together", action="store_true", help="people who share a frame must not cross each other")
    parser.add_argument(
        "--floor",
        type=values.or_auto(float),
        metavar="HEIGHT|auto",
        help="nothing may be below it, in metres along the up axis",
    )


def add_independent(parser: ArgumentParser) -> None:
    """Add `--independent`."""
    parser.add_argument("--independent", action="store_true", help="the rows are unrelated poses, not a motion")


def add_smooth(parser: ArgumentParser) -> None:
    """Add `--smooth`, which means `auto` when no number follows it."""
    parser.add_argument(
        "--smooth",
        type=values.or_auto(values.at_least(float, 0.0)),
        nargs="?",
        const="auto",
        default=RepairSettings.smooth,
        metavar="FRAMES",
        help="smooth the motion first: as much as its noise calls for or, given a number, by a Gaussian this wide",
    )


def add_strict(parser: ArgumentParser) -> None:
    """Add `--strict` and `--gap`, which prepare meshes for a cloth simulator."""
    parser.add_argument(
        "--strict", action="store_true", help="the meshes that are written have no crossing at all, creases included"
    )
    parser.add_argument(
        "--gap",
        type=values.at_least(float, 0.0),
        default=RepairSettings.gap,
        metavar="MM",
        help="keep surfaces this far apart",
    )


# The output


def add_exports(parser: ArgumentParser) -> None:
    """Add `--export` and `--mesh-format`."""
    parser.add_argument(
        "--export",
        dest="files",
        type=values.file_ending(*EXPORT_SUFFIXES),
        action="append",
        default=[],
        metavar="FILE",
        help="also write .bvh or .glb, or before and after as .png, .mp4 or .html; may be repeated",
    )
    parser.add_argument("--mesh-format", choices=("obj", "ply"), default=Exports.mesh_format)


def add_output(parser: ArgumentParser, any_name: bool = False) -> None:
    """Add the pose file to write, and its exports. With `any_name`, the command checks the output's name itself."""
    if any_name:
        parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT")
    else:
        parser.add_argument("-o", "--output", type=values.file_ending(".npz"), required=True, metavar="OUT.npz")
    add_exports(parser)
    parser.add_argument("--meshes", type=Path, metavar="DIR", help="also write a mesh for every row")


def exports_from(args: Namespace, strict: bool = False) -> Exports:
    """Return what to write beside the poses, for a command that has the flags of `add_output`."""
    return Exports(files=args.files, meshes=args.meshes, mesh_format=args.mesh_format, strict=strict)
