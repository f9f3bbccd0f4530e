"""Where a subject's files are: in X-Humans' layout, or in a folder `scans` beside a pose file. See docs/scans.md."""

from collections.abc import Sequence
from pathlib import Path

from cloaf.errors import InputError
from cloaf.io.bodies import parse_gender
from cloaf.io.folders import list_folder
from cloaf.io.text import read_text
from cloaf.poses.files import read_poses

SPLITS = ("train", "val", "test")
SCAN_FOLDERS = ("meshes_pkl", "meshes_ply", "scans")
"""A sequence's scans are in the first of these that it has."""
RGBD_FOLDER = "render"
SCAN_SUFFIXES = frozenset({".ply", ".obj", ".stl", ".off", ".glb", ".xyz", ".npy", ".npz", ".pkl"})
UNIT_KEY = "scan_unit"
"""Under this key, a registration of scans alone states their unit."""
MAX_GENDER_FILE_SIZE = 1000


def subject_folders(paths: Sequence[Path]) -> list[Path]:
    """Return every subject's folder, given paths that are each a subject or a folder of subjects."""
    subjects = []
    for path in paths:
        if not path.is_dir():
            raise InputError(
                f"{path}: no such folder; give a subject's scans, or make some with `cloaf scans generate`"
            )
        children = [folder for folder in list_folder(path) if folder.name not in SPLITS and _is_subject(folder)]
        if children:
            subjects += children
        elif _is_subject(path):
            subjects.append(path)
        else:
            raise InputError(f"{path}: holds no scans in X-Humans' layout, and no folder `scans`; see docs/scans.md")
    return subjects


def _is_subject(folder: Path) -> bool:
    return any(sequence_folders(folder, split) for split in SPLITS)


def sequence_folders(subject: Path, split: str) -> list[Path]:
    """Return a subject's sequences in a split. The split's own folder is one too, if it holds scans."""
    has_splits = any((subject / name).is_dir() for name in SPLITS)
    # Scans that are not divided into splits are all for training.
    root = subject if split == "train" and not has_splits else subject / split
    return [folder for folder in (root, *list_folder(root)) if _is_sequence(folder)]


def _is_sequence(folder: Path) -> bool:
    return any((folder / name).is_dir() for name in (*SCAN_FOLDERS, RGBD_FOLDER))


def scan_files(sequence: Path) -> tuple[Path, list[Path]]:
    """Return the folder that a sequence's scans are in, or should be in, and its scans in numeric order."""
    candidates = [sequence / name for name in SCAN_FOLDERS]
    folder = next((candidate for candidate in candidates if candidate.is_dir()), sequence / "scans")
    scans = [path for path in list_folder(folder, SCAN_SUFFIXES) if not path.name.startswith("atlas-")]
    return folder, scans


def pose_files(sequence: Path) -> list[Path]:
    """Return a sequence's files that are called `poses`, in any format. It should have one at most."""
    return [path for path in list_folder(sequence) if path.stem.lower() == "poses" and path.is_file()]


def gender_of(subject: Path) -> str:
    """Return the gender that a subject's `gender.txt` states, or else their first pose file, or else `neutral`."""
    path = subject / "gender.txt"
    if path.exists():
        text = read_text(path, MAX_GENDER_FILE_SIZE)
        gender = parse_gender(text)
        if gender is None:
            raise InputError(f"{path}: says {text[:20]!r}; write male, female or neutral")
        return gender
    sequences = [sequence for split in SPLITS for sequence in sequence_folders(subject, split)]
    files = [file for sequence in sequences for file in pose_files(sequence)]
    if not files:
        return "neutral"
    return read_poses(files[0]).gender or "neutral"
