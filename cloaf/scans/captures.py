"""Reading a capture to register: calibrated cameras, each one's 2D keypoints, and perhaps a scan of each frame."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body import landmarks
from cloaf.datasets.openpose import read_openpose_landmarks
from cloaf.errors import InputError
from cloaf.io.folders import list_folder, number_in
from cloaf.scans.cameras import Cameras, read_cameras
from cloaf.scans.layout import scan_files

log = logging.getLogger(__name__)


class Capture(NamedTuple):
    """The cameras and the files of one recording."""

    cameras: Cameras
    keypoint_files: list[list[Path | None]]
    """For each frame, each camera's file, or None if the camera missed that frame."""
    scans: list[Path]
    """One for each frame, or none."""

    def keypoints(self, frame: int) -> NDArray[np.float64]:
        """Return the pixels and confidences (C, 116, 3) of the most confident person in each view of a frame.

        An unreadable file costs only its view, which is then zero.
        """
        files = self.keypoint_files[frame]
        keypoints = np.zeros((len(files), landmarks.COUNT, 3))
        for view, path in enumerate(files):
            try:
                people = read_openpose_landmarks(path) if path else []
            except InputError as error:
                log.warning("skipped %s", error)
                continue
            if people:
                keypoints[view] = max(people, key=lambda person: person[:, 2].sum())
        return keypoints


def is_capture(folder: Path) -> bool:
    """Return whether a folder has cameras or keypoints, and so is meant to be more than scans alone."""
    return _cameras_file(folder) is not None or (folder / "keypoints").is_dir()


def _cameras_file(folder: Path) -> Path | None:
    return next((path for path in list_folder(folder, {".npz", ".json"}) if path.stem.lower() == "cameras"), None)


def read_capture(folder: Path) -> Capture:
    """Return a folder's capture. Views are matched by the last number in their files' names, so some may be missing."""
    cameras_file = _cameras_file(folder)
    if cameras_file is None:
        raise InputError(f"{folder}: has no cameras.npz; see docs/scans.md for a capture's layout")
    cameras = read_cameras(cameras_file)

    keypoints_folder = folder / "keypoints"
    views = [_files_by_frame(view) for view in _camera_folders(keypoints_folder, cameras, cameras_file)]
    frames = sorted({frame for view in views for frame in view})
    if not frames:
        raise InputError(f"{keypoints_folder}: holds no JSON files; run OpenPose with `--write_json` for each camera")

    scan_folder, scans = scan_files(folder)
    if scans and len(scans) != len(frames):
        raise InputError(
            f"{scan_folder}: has {len(scans)} scans for {len(frames)} frames of keypoints; give one for each"
        )
    keypoint_files = [[view.get(frame) for view in views] for frame in frames]
    return Capture(cameras, keypoint_files, scans)


def _camera_folders(root: Path, cameras: Cameras, cameras_file: Path) -> list[Path]:
    """Return each camera's folder of keypoints: by its name if the cameras have names, or else in numeric order."""
    folders = [path for path in list_folder(root) if path.is_dir()]
    num_cameras = len(cameras.extrinsics)
    for name in cameras.names:
        if not any(folder.name == name for folder in folders):
            raise InputError(f"{root}: has no folder for the camera {name!r} of {cameras_file.name}; add it")
    if not cameras.names and len(folders) != num_cameras:
        raise InputError(
            f"{root}: has {len(folders)} folders for the {num_cameras} cameras of {cameras_file.name}; give one each"
        )
    if num_cameras < 2:
        raise InputError(
            f"{cameras_file}: has one camera, and triangulation needs two or more; use `cloaf infer` instead"
        )
    return [root / name for name in cameras.names] if cameras.names else folders


def _files_by_frame(folder: Path) -> dict[int, Path]:
    """Return one camera's keypoint files by the last number in their names."""
    files: dict[int, Path] = {}
    for path in list_folder(folder, {".json"}):
        frame = number_in(path)
        if frame is None or frame in files:
            raise InputError(f"{path}: its name does not end in a frame number of its own; number each view's files")
        files[frame] = path
    return files
