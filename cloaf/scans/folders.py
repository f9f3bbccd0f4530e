"""Finding people's scans and pairing them with poses: X-Humans' layout, or a folder of scans beside a pose file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, PositiveInt
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import EXPRESSIONS
from cloaf.body.surfaces import Geometry, meshed
from cloaf.errors import InputError
from cloaf.io.bodies import FAMILIES, gender_named, load_body, open_families
from cloaf.io.containers import read_container
from cloaf.io.folders import listed, number_in
from cloaf.io.text import read_text
from cloaf.poses.files import read_poses
from cloaf.poses.options import METRES
from cloaf.poses.record import PoseFile
from cloaf.poses.subjects import with_fingers
from cloaf.scans.cameras import read_cameras
from cloaf.scans.files import SCAN_SUFFIXES, read_rgbd, read_scan
from cloaf.settings import Settings, UserPath

SCAN_FOLDERS = ("meshes_pkl", "meshes_ply", "scans")
SPLITS = ("train", "val", "test")


class Scans(Settings):
    subjects: Annotated[list[UserPath], BeforeValidator(lambda v: v if isinstance(v, list) else [v])] = Field(
        min_length=1
    )
    """Each a subject's folder, or a folder of such folders."""
    source: Literal["scans", "rgbd"] = "scans"
    unit: Literal["m", "cm", "mm"] = "m"
    """Of the scans. Poses and cameras are always in metres."""
    every: PositiveInt = 1


class Frame(NamedTuple):
    path: Path
    read: Callable[..., Geometry]
    pose: NDArray[np.float32]
    """(3 J,) for the person's body, with fingers relative to flat hands."""
    trans: NDArray[np.float64]
    expression: NDArray[np.float32]

    def scan(self, *, colors: bool = True) -> Geometry:
        """In the frame of `Body.pose` without a translation."""
        scan = self.read(colors=colors)
        return scan._replace(vertices=scan.vertices - self.trans)


@dataclass(frozen=True, eq=False)
class Person:
    name: str
    body: Body
    shape: Tensor
    frames: list[Frame]

    def joints(self) -> Tensor:
        """(J, 3) the rest skeleton."""
        return self.body.skeleton(torch.zeros(1, 72), self.shape).joints[0]

    def arguments(self, frame: Frame) -> tuple[Tensor, Tensor]:
        """The poses (1, D) and betas (1, B) of a frame."""
        betas = self.body.with_expression(self.shape, torch.from_numpy(frame.expression))
        return torch.from_numpy(frame.pose)[None], betas[None]

    def registration(self, frame: Frame) -> Geometry:
        """The bare body in a frame's pose."""
        return meshed(self.body.pose(*self.arguments(frame)).vertices[0].numpy(), self.body.faces)


def _sequences(subject: Path, split: str) -> list[Path]:
    top = subject / split
    if not any((subject / name).is_dir() for name in SPLITS):  # undivided scans are all for training
        top = subject if split == "train" else top
    return [
        folder
        for folder in ([top, *listed(top)] if top.is_dir() else [])
        if any((folder / name).is_dir() for name in (*SCAN_FOLDERS, "render"))
    ]


def subject_folders(paths: Sequence[Path]) -> list[Path]:
    def is_subject(path: Path) -> bool:
        return any(_sequences(path, split) for split in SPLITS)

    found = []
    for path in paths:
        if not path.is_dir():
            raise InputError(
                f"{path}: no such folder; give a subject's scans, or make some with `cloaf scans generate`"
            )
        below = [folder for folder in listed(path) if folder.name not in SPLITS and is_subject(folder)]
        if not (subjects := below or ([path] if is_subject(path) else [])):
            raise InputError(f"{path}: holds no scans in X-Humans' layout, and no folder `scans`; see docs/scans.md")
        found += subjects
    return found


def gender_of(subject: Path) -> str:
    if (path := subject / "gender.txt").exists():
        if (gender := gender_named(text := read_text(path, 1000))) is None:
            raise InputError(f"{path}: says {text[:20]!r}; write male, female or neutral")
        return gender
    files = [file for split in SPLITS for folder in _sequences(subject, split) for file in _pose_files(folder)]
    return (read_poses(files[0]).gender if files else None) or "neutral"


def _pose_files(sequence: Path) -> list[Path]:
    return [path for path in listed(sequence) if path.stem.lower() == "poses" and path.is_file()]


def scan_files(sequence: Path) -> tuple[Path, list[Path]]:
    """The folder that a sequence's scans are in, and its scans in order."""
    folder = next((sequence / name for name in SCAN_FOLDERS if (sequence / name).is_dir()), sequence / "scans")
    return folder, [path for path in listed(folder, SCAN_SUFFIXES) if not path.name.startswith("atlas-")]


def _readers(sequence: Path, settings: Scans) -> tuple[Path, list[tuple[Path, Callable[..., Geometry]]]]:
    """The folder that the scans are in, and each one's file and reader."""
    if settings.source == "scans":
        folder, files = scan_files(sequence)
        return folder, [(path, partial(read_scan, path, METRES[settings.unit])) for path in files]
    folder = sequence / "render"
    depths, images = listed(folder / "depth", {".tiff", ".tif", ".png"}), listed(folder / "image", {".png", ".jpg"})
    cameras = read_cameras(folder / "cameras.npz")
    if len(cameras.extrinsics) not in (1, len(depths)) or len(images) != len(depths):
        raise InputError(
            f"{folder}: has {len(depths)} depth images, {len(images)} colour images and {len(cameras.extrinsics)} "
            "cameras; give one of each for every frame"
        )
    return folder / "depth", [
        (depth, partial(read_rgbd, depth, image, cameras.one(k % len(cameras.extrinsics))))
        for k, (depth, image) in enumerate(zip(depths, images, strict=True))
    ]


def _registrations(sequence: Path, body: Body) -> tuple[Path, list[Path]]:
    if files := _pose_files(sequence):
        if len(files) > 1:
            raise InputError(f"{sequence}: has both {files[0].name} and {files[1].name}; keep one of them")
        return files[0], files
    folder = sequence / FAMILIES[body.num_joints].upper()
    if not (files := listed(folder, {".pkl"})):
        other = next((name for name in ("SMPLX", "SMPL") if listed(sequence / name, {".pkl"})), None)
        remedy = f"pass a body of the family of its {other} folder" if other else "`cloaf register` makes one"
        raise InputError(f"{sequence}: has no poses.npz and no {folder.name}/*.pkl for {body.name}; {remedy}")
    return folder, files


def _rows(path: Path, file: PoseFile, body: Body, x_humans: bool) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    if body.is_open and file.body_id not in open_families() and (x_humans or file.betas.any()):
        raise InputError(f"{path}: was fitted with another model than {body.name}; pass that one with --body")
    poses = body.joint_rotvecs(torch.from_numpy(with_fingers(path, file, body, relaxed=x_humans))).float().clone()
    if body.num_joints == 55:
        poses[:, 23:25] = 0  # a scan does not show where the eyes look
    given = np.zeros((len(poses), 0)) if file.expression is None else file.expression
    expression = np.pad(given, ((0, 0), (0, EXPRESSIONS)))[:, :EXPRESSIONS].astype(np.float32)
    return zip(poses.flatten(1).numpy(), file.trans.astype(np.float64), expression, strict=True)


def _frames(sequence: Path, settings: Scans, body: Body) -> tuple[list[Frame], NDArray]:
    """A sequence's frames, and the mean of its betas."""
    (folder, scans), (source, paths) = _readers(sequence, settings), _registrations(sequence, body)
    x_humans = source.is_dir()
    whole = None if x_humans else read_poses(source)
    count = len(paths) if whole is None else len(whole.poses)
    if len(scans) != count:
        raise InputError(f"{folder}: has {len(scans)} scans, but {source} has {count} poses; give one pose for each")
    if x_humans and settings.source == "scans":
        for (scan, _), path in zip(scans, paths, strict=True):
            if number_in(scan) != number_in(path):
                raise InputError(f"{scan}: falls beside the pose {path.name}; give each scan the pose of its number")
    files = [(source, whole)] if whole else [(path, read_poses(path)) for path in paths[:: settings.every]]
    rows = [row for path, file in files for row in _rows(path, file, body, x_humans)]
    rows = rows[:: settings.every] if whole else rows
    if len(rows) != len(scans[:: settings.every]):
        raise InputError(f"{source}: a file there holds several poses; give one file for each scan")
    betas = np.concatenate([np.atleast_2d(file.betas) for _, file in files])
    known = betas[np.isfinite(betas).all(1)]
    frames = [Frame(*scan, *row) for scan, row in zip(scans[:: settings.every], rows, strict=True)]
    return frames, known.sum(0) / max(len(known), 1)


def _mean_shape(subject: Path, body: Body) -> NDArray | None:
    if not (path := subject / f"mean_shape_{FAMILIES[body.num_joints]}.npy").exists():
        return None
    betas = read_container(path)
    if not (isinstance(betas, np.ndarray) and betas.dtype.kind == "f" and np.isfinite(betas).all()):
        raise InputError(f"{path}: is not an array of betas; download it again")
    return betas.ravel()


def read_people(settings: Scans, split: str, body_path: Path | None, family: str | None) -> list[Person]:
    """Every subject who has scans in that split, each on the model of their gender."""
    people, folders = [], subject_folders(settings.subjects)
    names = [folder.resolve().name for folder in folders]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"{folders[names.index(twice)]}: two subjects are called {twice}; rename one's folder")
    for name, subject in zip(names, folders, strict=True):
        if sequences := _sequences(subject, split):
            body = load_body(body_path, gender=gender_of(subject), family=family)
            frames, betas = zip(*(_frames(sequence, settings, body) for sequence in sequences), strict=True)
            stated = _mean_shape(subject, body)
            shape = torch.tensor(betas[0] if stated is None else stated).float()[: body.num_shapes]
            people.append(Person(name, body, shape, [frame for part in frames for frame in part]))
    return people
