"""The folder that `cloaf infer` writes, which holds the outputs of one run and never those of two.

A hidden *record* has a line of JSON for each output. A name is entered before its file is written, so that even a
killed run can be cleared away. The checksum follows when the run ends, so that a file which the user has edited since
is not taken for cloaf's.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Self

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.checksums import sha256_of
from cloaf.io.containers import read_container
from cloaf.poses.producers.own import VERSION_KEY

RECORD = ".outputs.jsonl"
RECORD_VERSION = 1
POSES = "poses.npz"
OVERLAY_VIDEO = "overlay.mp4"
MESHES = "meshes"
MESH_FORMATS = ("obj", "ply")
OUTPUT_PATTERNS = (
    POSES,
    OVERLAY_VIDEO,
    "overlays/**/*.jpg",
    *(f"{MESHES}/{'[0-9]' * 6}*.{mesh_format}" for mesh_format in MESH_FORMATS),
)
"""The names that would pass for a run's outputs. No other file in the folder is ever touched."""


def overlay_name(image_name: str) -> str:
    """Return the name of an image's overlay. Other suffixes stay in it, so that a.png and a.jpg do not clash."""
    is_jpg = Path(image_name).suffix == ".jpg"
    return f"overlays/{image_name}" if is_jpg else f"overlays/{image_name}.jpg"


def mesh_names(num_rows: int, mesh_format: str) -> list[str]:
    """Return the names of the meshes of a pose file's rows."""
    return [f"{MESHES}/{row:06d}.{mesh_format}" for row in range(num_rows)]


class InferredFolder:
    """An output folder, as a context. An earlier run's outputs stay until this run has something to write."""

    def __init__(self, path: Path, source: Path) -> None:
        """Raise InputError if the folder holds a file that is in the way, and that must not be removed."""
        self.path = path
        self._names: set[str] = set()
        self._earlier_outputs = [file for pattern in OUTPUT_PATTERNS for file in sorted(path.glob(pattern))]

        checksums = self._read_record()
        for file in self._earlier_outputs:
            name = file.relative_to(path).as_posix()
            if file.resolve().is_relative_to(source.resolve()):
                raise InputError(f"{source}: is an output in {path}, which this run would replace; write elsewhere")
            if name not in checksums or not file.is_file():
                raise InputError(f"{file}: `cloaf infer` has no record of writing it; move it away, or write elsewhere")
            if checksums[name] and checksums[name] != sha256_of(file):
                raise InputError(f"{file}: has changed since `cloaf infer` wrote it; move it away, or write elsewhere")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        written = [name for name in sorted(self._names) if (self.path / name).is_file()]
        if written:
            with suppress(InputError):  # On a full disk the record keeps its names, and the run's own error is told.
                self._write_record({name: sha256_of(self.path / name) for name in written})

    def file(self, name: str) -> Path:
        """Return the path of an output that is about to be written."""
        self.announce([name])
        return self.path / name

    def announce(self, names: Iterable[str]) -> None:
        """Enter outputs in the record before they are written. The first call removes the earlier run's."""
        if not self._names:
            self._remove_earlier_outputs()
            self._write_record({})
        with (self.path / RECORD).open("a", encoding="ascii") as record:
            for name in names:
                self._names.add(name)
                record.write(_record_line(name, checksum=None))

    def _remove_earlier_outputs(self) -> None:
        """Remove the earlier run's files, and the folders that this leaves empty."""
        for file in self._earlier_outputs:
            file.unlink(missing_ok=True)
            with suppress(OSError):  # A folder that holds anything else stays.
                for folder in file.relative_to(self.path).parents[:-1]:
                    (self.path / folder).rmdir()

    def _write_record(self, checksums: dict[str, str]) -> None:
        lines = [_record_line(name, checksum) for name, checksum in checksums.items()]
        with atomic_path(self.path / RECORD) as scratch:
            scratch.write_text("".join(lines), encoding="ascii")

    def _read_record(self) -> dict[str, str | None]:
        """Return the earlier run's outputs by name, each with its checksum if that is known."""
        if not (self.path / RECORD).is_file():
            return dict.fromkeys(_outputs_implied_by(self.path / POSES))
        checksums = {}
        for line in (self.path / RECORD).read_bytes().splitlines():
            with suppress(ValueError, KeyError, TypeError):  # A run that was killed may leave half a line.
                entry = json.loads(line)
                if entry["version"] == RECORD_VERSION:
                    checksums[entry["name"]] = entry["sha256"]
        return checksums


def _outputs_implied_by(poses: Path) -> list[str]:
    """Return the outputs that go with a pose file of `cloaf infer`, for a folder that has no record.

    Earlier releases kept none, and a copy may leave hidden files behind.
    """
    try:
        content = read_container(poses)
    except InputError:
        return []
    if not {VERSION_KEY, "image", "observed"} <= set(content):
        return []
    images = content["image"]
    names = [POSES, OVERLAY_VIDEO] if "mocap_framerate" in content else [POSES, *map(overlay_name, map(str, images))]
    for mesh_format in MESH_FORMATS:
        names += mesh_names(len(images), mesh_format)
    return names


def _record_line(name: str, checksum: str | None) -> str:
    return json.dumps({"version": RECORD_VERSION, "name": name, "sha256": checksum}) + "\n"
