"""Getting BlazePose's two networks. They come from one MediaPipe wheel, whose pins rule it out as a dependency."""

import hashlib
import logging
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.paths import cache_dir, cache_places

log = logging.getLogger(__name__)
WHEEL = "mediapipe==0.10.21"
# Every machine asks for the same wheel, since only the networks in it are used.
PIP_DOWNLOAD = (
    "download",
    "--no-deps",
    "--only-binary=:all:",
    "--platform=manylinux_2_28_x86_64",
    "--python-version=3.11",
    WHEEL,
)
SHA256_OF_FILES = {
    "pose_detection/pose_detection.tflite": "9ba9dd3d42efaaba86b4ff0122b06f29c4122e756b329d89dca1e297fd8f866c",
    "pose_landmark/pose_landmark_full.tflite": "e9a5c5cb17f736fafd4c2ec1da3b3d331d6edbe8a0d32395855aeb2cdfd64b9f",
}
MAX_BYTES = 1 << 25
"""Neither network is this large, so nothing larger is read."""
REMEDY = (
    f"on any machine run `pip {' '.join(PIP_DOWNLOAD)}`, and give the folder that holds the wheel, or its "
    "pose_detection.tflite and pose_landmark_full.tflite, as `--landmarks` or CLOAF_LANDMARKS"
)


def landmark_networks(folder: Path | None = None) -> list[bytes]:
    """Return the files of the detector and the landmark network.

    They come from `folder`, or else from CLOAF_LANDMARKS, or else from the cache, which pip fills once.
    """
    named = folder or os.environ.get("CLOAF_LANDMARKS")
    if not named:
        caches = [place.parent for place in cache_places(cache_dir() / "blazepose" / "networks")]
        cached = next(filter(None, map(_read_networks, caches)), None)
        return cached or _fetch_networks(caches[0])
    folder = Path(named).expanduser()
    networks = _read_networks(folder)
    if networks is None:
        raise InputError(f"{folder}: the landmark weights are missing there, or fail their checksum; {REMEDY}")
    return networks


def _fetch_networks(cache: Path) -> list[bytes]:
    """Return both networks from a wheel that pip downloads, and save them in a folder."""
    log.info("fetching BlazePose (Apache-2.0, 35 MB) with pip, once")
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "pip", *PIP_DOWNLOAD, "--retries=1", "--timeout=30", "--dest", scratch]
        # `python -m` imports from its working folder, which must therefore be empty.
        subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, cwd=scratch, check=False)
        networks = _read_networks(Path(scratch))
    if networks is None:
        raise InputError(f"pip could not fetch the landmark weights; {REMEDY}")
    for name, content in zip(SHA256_OF_FILES, networks, strict=True):
        with atomic_path(cache / Path(name).name) as path:
            path.write_bytes(content)
    return networks


def _read_networks(folder: Path) -> list[bytes] | None:
    """Return both networks, or None unless a folder has each of them with the right checksum."""
    networks = []
    for name, checksum in SHA256_OF_FILES.items():
        intact = [content for content in _copies(folder, name) if hashlib.sha256(content).hexdigest() == checksum]
        if not intact:
            return None
        networks.append(intact[0])
    return networks


def _copies(folder: Path, name: str) -> Iterator[bytes]:
    """Yield the content of each copy of a file that a folder has, loose or in a MediaPipe wheel."""
    for path in (folder / Path(name).name, folder / name):
        if path.is_file() and path.stat().st_size < MAX_BYTES:
            yield path.read_bytes()
    for wheel in folder.glob("mediapipe-*.whl"):
        try:
            with zipfile.ZipFile(wheel) as archive, archive.open(f"mediapipe/modules/{name}") as stream:
                yield stream.read(MAX_BYTES)
        except (zipfile.BadZipFile, KeyError):
            continue
