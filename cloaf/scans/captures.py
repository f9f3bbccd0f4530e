"""A capture to register: calibrated cameras, each one's 2D keypoints, and perhaps a scan of each frame."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.landmarks import COUNT
from cloaf.datasets.openpose import read_whole_people
from cloaf.errors import InputError
from cloaf.io.folders import listed, number_in
from cloaf.scans.cameras import Cameras, read_cameras
from cloaf.scans.folders import scan_files

log = logging.getLogger(__name__)


class Capture(NamedTuple):
    cameras: Cameras
    views: list[list[Path | None]]
    """For each frame, each camera's keypoint file."""
    scans: list[Path]
    """One for each frame, or none."""

    def keypoints(self, frame: int) -> NDArray[np.float64]:
        """(C, 116, 3) of the most confident person in each view. An unreadable file costs only its view."""
        found = np.zeros((len(self.views[frame]), COUNT, 3))
        for view, path in zip(found, self.views[frame], strict=True):
            try:
                if people := read_whole_people(path) if path else []:
                    view[:] = max(people, key=lambda points: points[:, 2].sum())
            except InputError as error:
                log.warning("skipped %s", error)
        return found


def _camera_folders(root: Path, cameras: Cameras, source: Path) -> list[Path]:
    folders, count = [path for path in listed(root) if path.is_dir()], len(cameras.extrinsics)
    if missing := [name for name in cameras.names if name not in {folder.name for folder in folders}]:
        raise InputError(f"{root}: has no folder for the camera {missing[0]!r} of {source.name}; add it")
    if not cameras.names and len(folders) != count:
        raise InputError(f"{root}: has {len(folders)} folders for the {count} cameras of {source.name}; give one each")
    if count < 2:
        raise InputError(f"{source}: has one camera, and triangulation needs two or more; use `cloaf infer` instead")
    return [root / name for name in cameras.names] or folders


def _by_number(folder: Path) -> dict[int, Path]:
    found: dict[int, Path] = {}
    for path in listed(folder, {".json"}):
        if (number := number_in(path)) is None or found.setdefault(number, path) != path:
            raise InputError(f"{path}: its name does not end in a frame number of its own; number each view's files")
    return found


def read_capture(folder: Path) -> Capture:
    """Views are matched by the last number in their files' names, so a camera may miss frames."""
    source = next((path for path in listed(folder, {".npz", ".json"}) if path.stem.lower() == "cameras"), None)
    if source is None:
        raise InputError(f"{folder}: has no cameras.npz; see docs/scans.md for a capture's layout")
    cameras = read_cameras(source)
    files = [_by_number(camera) for camera in _camera_folders(folder / "keypoints", cameras, source)]
    if not (numbers := sorted(set().union(*files))):
        raise InputError(
            f"{folder / 'keypoints'}: holds no JSON files; run OpenPose with `--write_json` for each camera"
        )
    place, scans = scan_files(folder)
    if scans and len(scans) != len(numbers):
        raise InputError(f"{place}: has {len(scans)} scans for {len(numbers)} frames of keypoints; give one for each")
    return Capture(cameras, [[camera.get(number) for camera in files] for number in numbers], scans)
