"""Reading subjects' folders into people, by pairing each scan with its pose."""

from functools import partial
from itertools import compress
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, PositiveInt

from cloaf.body.model import Body
from cloaf.body.skeleton import EXPRESSIONS
from cloaf.errors import InputError
from cloaf.io.bodies import FAMILIES, load_body, open_families
from cloaf.io.containers import as_text, read_container
from cloaf.io.folders import list_folder, number_in
from cloaf.poses.files import read_poses
from cloaf.poses.fingers import poses_with_fingers
from cloaf.poses.options import METRES
from cloaf.poses.record import PoseFile
from cloaf.scans.cameras import read_cameras
from cloaf.scans.files import read_rgbd, read_scan
from cloaf.scans.layout import (
    RGBD_FOLDER,
    UNIT_KEY,
    gender_of,
    pose_files,
    scan_files,
    sequence_folders,
    subject_folders,
)
from cloaf.scans.people import Frame, Person, ScanReader
from cloaf.settings import Settings, UserPath

SMPLX_EYES = slice(23, 25)
RUN_FRAMES = 4
"""Frames are held out in runs of so many. A single one would be nearly the same as its neighbours."""


def _as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


class Scans(Settings):
    """Which scans to read."""

    subjects: Annotated[list[UserPath], BeforeValidator(_as_list)] = Field(min_length=1)
    """Each a subject's folder, or a folder of such folders."""
    source: Literal["scans", "rgbd"] = "scans"
    unit: Literal["m", "cm", "mm"] = "m"
    """The scans' unit. With `m`, one that `cloaf register` found counts. Poses and cameras are always in metres."""
    every: PositiveInt = 1
    """Take one frame in this many."""
    hold_out: int | None = Field(default=None, ge=2)
    """One run of four frames in this many leaves each training sequence, and those runs are the split `test`."""


class _ScanFile(NamedTuple):
    path: Path
    read: ScanReader


def read_people(settings: Scans, split: str, body_path: Path | None, family: str | None) -> list[Person]:
    """Return every subject who has scans in a split, each on the model of their gender."""
    subjects = subject_folders(settings.subjects)
    names = [subject.resolve().name for subject in subjects]
    for name, subject in zip(names, subjects, strict=True):
        if names.count(name) > 1:
            raise InputError(f"{subject}: two subjects are called {name}; rename one's folder")

    people = []
    for name, subject in zip(names, subjects, strict=True):
        is_divided = settings.hold_out is not None and split != "val"
        sequences = sequence_folders(subject, "train" if is_divided else split)
        if not sequences:
            continue
        body = load_body(body_path, gender=gender_of(subject), family=family)
        frames = []
        shapes = []
        for sequence in sequences:
            sequence_frames, sequence_shape = _read_sequence(sequence, settings, body)
            frames += _frames_in_split(sequence_frames, split, settings) if is_divided else sequence_frames
            shapes.append(sequence_shape)
        if is_divided and not frames:
            continue
        stated_shape = _read_mean_shape(subject, body)
        shape = shapes[0] if stated_shape is None else stated_shape
        people.append(Person(name, body, torch.tensor(shape).float()[: body.num_shapes], frames))
    return people


def _frames_in_split(frames: list[Frame], split: str, settings: Scans) -> list[Frame]:
    """Return the frames of a training sequence that are held out, for `test`, or else the others."""
    assert settings.hold_out is not None
    runs = np.arange(len(frames)) * settings.every // RUN_FRAMES
    is_held_out = runs % settings.hold_out == settings.hold_out - 1
    return list(compress(frames, is_held_out if split == "test" else ~is_held_out))


def _read_sequence(sequence: Path, settings: Scans, body: Body) -> tuple[list[Frame], NDArray]:
    """Return the frames that the settings take from a sequence, and the mean (B,) of its betas."""
    source = _pose_source(sequence, body)
    whole_file = None if source.is_dir() else read_poses(source)
    if settings.source == "scans":
        scan_folder, scans = _list_scans(sequence, _unit_of_scans(settings, source, whole_file))
    else:
        scan_folder, scans = _list_rgbd(sequence)

    def check_count(num_poses: int) -> None:
        """Raise unless there is one pose for each scan."""
        if len(scans) != num_poses:
            raise InputError(
                f"{scan_folder}: has {len(scans)} scans, but {source} has {num_poses} poses; give one pose for each"
            )

    if whole_file is None:  # X-Humans has a file for each frame. Only those that are taken are read.
        paths = list_folder(source, {".pkl"})
        check_count(len(paths))
        if settings.source == "scans":
            _check_numbers_match(scans, paths)
        files = {path: read_poses(path) for path in paths[:: settings.every]}
        parameters = [row for path, file in files.items() for row in _parameters(path, file, body, x_humans=True)]
    else:
        files = {source: whole_file}
        check_count(len(whole_file.poses))
        parameters = _parameters(source, whole_file, body, x_humans=False)[:: settings.every]

    taken = scans[:: settings.every]
    if len(parameters) != len(taken):
        raise InputError(f"{source}: a file there holds several poses; give one file for each scan")
    frames = [Frame(scan.path, scan.read, *row) for scan, row in zip(taken, parameters, strict=True)]
    return frames, _mean_betas(list(files.values()))


def _unit_of_scans(settings: Scans, path: Path, file: PoseFile | None) -> str:
    """Return the settings' unit. If that is the default, one that the pose file states comes first."""
    if settings.unit != "m" or file is None:
        return settings.unit
    unit = as_text(file.extras.get(UNIT_KEY, "m"))
    if unit not in METRES:
        raise InputError(f"{path}: its `{UNIT_KEY}` is {unit[:20]!r}; make it m, cm or mm")
    return unit


def _list_scans(sequence: Path, unit: str) -> tuple[Path, list[_ScanFile]]:
    """Return the folder of a sequence's meshes or point clouds, and each one's file and reader."""
    folder, paths = scan_files(sequence)
    return folder, [_ScanFile(path, partial(read_scan, path, METRES[unit])) for path in paths]


def _list_rgbd(sequence: Path) -> tuple[Path, list[_ScanFile]]:
    """Return the folder of a sequence's depth images, and each one's file and reader."""
    folder = sequence / RGBD_FOLDER
    depths = list_folder(folder / "depth", {".tiff", ".tif", ".png"})
    images = list_folder(folder / "image", {".png", ".jpg"})
    cameras = read_cameras(folder / "cameras.npz")
    num_cameras = len(cameras.extrinsics)
    if num_cameras not in (1, len(depths)) or len(images) != len(depths):
        raise InputError(
            f"{folder}: has {len(depths)} depth images, {len(images)} colour images and {num_cameras} "
            "cameras; give one of each for every frame"
        )
    scans = []
    for frame, (depth, image) in enumerate(zip(depths, images, strict=True)):
        camera = cameras.select(frame if num_cameras > 1 else 0)
        scans.append(_ScanFile(depth, partial(read_rgbd, depth, image, camera)))
    return folder / "depth", scans


def _pose_source(sequence: Path, body: Body) -> Path:
    """Return a sequence's one pose file, or else X-Humans' folder of registrations for the body's family."""
    files = pose_files(sequence)
    if len(files) > 1:
        raise InputError(f"{sequence}: has both {files[0].name} and {files[1].name}; keep one of them")
    if files:
        return files[0]
    folder = sequence / FAMILIES[body.num_joints].upper()
    if not list_folder(folder, {".pkl"}):
        others = [name for name in ("SMPLX", "SMPL") if list_folder(sequence / name, {".pkl"})]
        remedy = f"pass a body of the family of its {others[0]} folder" if others else "`cloaf register` makes one"
        raise InputError(f"{sequence}: has no poses.npz and no {folder.name}/*.pkl for {body.name}; {remedy}")
    return folder


def _check_numbers_match(scans: list[_ScanFile], pose_paths: list[Path]) -> None:
    """Raise unless each scan has the number of the pose file at its place in the order."""
    for scan, path in zip(scans, pose_paths, strict=True):
        if number_in(scan.path) != number_in(path):
            raise InputError(f"{scan.path}: falls beside the pose {path.name}; give each scan the pose of its number")


def _parameters(path: Path, file: PoseFile, body: Body, x_humans: bool) -> list[tuple[NDArray, NDArray, NDArray]]:
    """Return the pose, the translation and the expression of each row of a pose file, as `Frame` has them."""
    # Another model's betas would give the open body a wrong shape. X-Humans was fitted with the licensed models.
    is_foreign = body.is_open and file.body_id not in open_families()
    if is_foreign and (x_humans or file.betas.any()):
        raise InputError(f"{path}: was fitted with another model than {body.name}; pass that one with --body")
    poses = poses_with_fingers(path, file, body, relaxed=x_humans)
    rotvecs = body.joint_rotvecs(torch.from_numpy(poses)).float().clone()
    if FAMILIES[body.num_joints] == "smplx":
        rotvecs[:, SMPLX_EYES] = 0  # A scan does not show where the eyes look.

    expressions = np.zeros((len(poses), EXPRESSIONS), np.float32)
    if file.expression is not None:
        width = min(file.expression.shape[1], EXPRESSIONS)
        expressions[:, :width] = file.expression[:, :width]
    return list(zip(rotvecs.flatten(1).numpy(), file.trans.astype(np.float64), expressions, strict=True))


def _mean_betas(files: list[PoseFile]) -> NDArray:
    """Return the mean (B,) of the files' finite rows of betas, or zeros if they have none."""
    betas = np.concatenate([np.atleast_2d(file.betas) for file in files])
    finite = betas[np.isfinite(betas).all(axis=1)]
    return finite.sum(axis=0) / max(len(finite), 1)


def _read_mean_shape(subject: Path, body: Body) -> NDArray | None:
    """Return the betas (B,) that X-Humans states for a subject, or None if there is no such file."""
    path = subject / f"mean_shape_{FAMILIES[body.num_joints]}.npy"
    if not path.exists():
        return None
    betas = read_container(path)
    if not (isinstance(betas, np.ndarray) and betas.dtype.kind == "f" and np.isfinite(betas).all()):
        raise InputError(f"{path}: is not an array of betas; download it again")
    return betas.ravel()
