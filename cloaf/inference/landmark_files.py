"""Getting BlazePose's two networks. They come from one MediaPipe wheel, whose pins rule it out as a dependency."""

import hashlib
import logging
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.paths import cache_dir

log = logging.getLogger(__name__)
WHEEL = "mediapipe==0.10.21"
DOWNLOAD = (
    "download",
    "--no-deps",
    "--only-binary=:all:",
    "--platform=manylinux_2_28_x86_64",
    "--python-version=3.11",
    WHEEL,
)
FILES = {
    "pose_detection/pose_detection.tflite": "9ba9dd3d42efaaba86b4ff0122b06f29c4122e756b329d89dca1e297fd8f866c",
    "pose_landmark/pose_landmark_full.tflite": "e9a5c5cb17f736fafd4c2ec1da3b3d331d6edbe8a0d32395855aeb2cdfd64b9f",
}
MAX_BYTES = 1 << 25
REMEDY = (
    f"on any machine run `pip {' '.join(DOWNLOAD)}`, and give the folder that holds the wheel, or its "
    "pose_detection.tflite and pose_landmark_full.tflite, as `--landmarks` or CLOAF_LANDMARKS"
)


def _verified(folder: Path, name: str) -> bytes | None:
    """The file's bytes if the folder, or a wheel in it, has them with the right checksum."""
    paths = (folder / Path(name).name, folder / name)
    candidates = [path.read_bytes() for path in paths if path.is_file() and path.stat().st_size < MAX_BYTES]
    for wheel in folder.glob("mediapipe-*.whl"):
        try:
            with zipfile.ZipFile(wheel) as archive, archive.open(f"mediapipe/modules/{name}") as stream:
                candidates.append(stream.read(MAX_BYTES))
        except (zipfile.BadZipFile, KeyError):
            continue
    return next((data for data in candidates if hashlib.sha256(data).hexdigest() == FILES[name]), None)


def landmark_networks(folder: Path | None = None) -> list[bytes]:
    """The detector and the landmark network: from a folder if one is named, else from the cache, filled by pip."""
    chosen = folder or os.environ.get("CLOAF_LANDMARKS")
    place = Path(chosen).expanduser() if chosen else cache_dir() / "blazepose"
    found = [_verified(place, name) for name in FILES]
    if not all(found) and not chosen:
        log.info("fetching BlazePose (Apache-2.0, 35 MB) with pip, once")
        with tempfile.TemporaryDirectory() as scratch:
            command = [sys.executable, "-m", "pip", *DOWNLOAD, "--retries=1", "--timeout=30", "--dest", scratch]
            subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, cwd=scratch, check=False)
            found = [_verified(Path(scratch), name) for name in FILES]
        if not all(found):
            raise InputError(f"pip could not fetch the landmark weights; {REMEDY}")
        for name, data in zip(FILES, filter(None, found), strict=True):
            with atomic_path(place / Path(name).name) as path:
                path.write_bytes(data)
    if not all(found):
        raise InputError(f"{place}: the landmark weights are missing there, or fail their checksum; {REMEDY}")
    return list(filter(None, found))
