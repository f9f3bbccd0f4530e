"""Writing a mesh for each row of a pose file, for `--meshes`.

A skinned mesh may still fold into itself at elbows, knees and armpits. A strict mesh has the vertices of those creases
moved until no two of its triangles meet.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.scenes import PlacedRows
from cloaf.errors import ranges
from cloaf.io.meshes import OBJ_DECIMALS, is_own_mesh, write_mesh
from cloaf.io.outputs import locked_folder
from cloaf.progress import progress_bar
from cloaf.repair.settings import RepairSettings

log = logging.getLogger(__name__)

SKINNING_BATCH = 12
"""About this many rows are skinned at once, which bounds the memory."""
_MESH_NAME = re.compile(r"\d{6,}\.(obj|ply)")


@dataclass(frozen=True)
class MeshFolder:
    """A folder of meshes, each named after its row."""

    folder: Path
    mesh_format: str
    """`obj` or `ply`."""

    @contextmanager
    def cleared(self) -> Iterator[None]:
        """Hold the folder for one run's meshes. An earlier run's are removed, since they would pass for this one's."""
        with locked_folder(self.folder):
            for path in self._numbered_meshes():
                if is_own_mesh(path):
                    path.unlink()
            yield
            others = [path for path in self._numbered_meshes() if not is_own_mesh(path)]
        if others:
            message = "%s: %d meshes, such as %s, are not from this run; cloaf has not marked them, so it leaves them"
            log.warning(message, self.folder, len(others), others[0].name)

    def write_skinned(self, scene: PlacedRows) -> None:
        """Write each usable row's mesh, as the body model poses it."""
        faces = scene.bodies[0].faces
        rows = np.flatnonzero(scene.usable)
        num_batches = 1 + len(rows) // SKINNING_BATCH
        with progress_bar(len(rows), "meshes") as bar:
            for batch in np.array_split(rows, num_batches):
                for row, vertices, _ in scene.meshes(batch):
                    write_mesh(self._path(row), vertices, faces)
                    bar.update()

    def write_strict(self, scene: PlacedRows, status: NDArray, settings: RepairSettings) -> NDArray[np.bool_]:
        """Write a strict mesh for each row that can have one, and return a mask (N,) of those rows."""
        from cloaf.repair.strict.rows import untangle_meshes  # It needs SciPy, which is slow to import.

        body = scene.bodies[0]
        is_strict = np.zeros(len(scene), bool)
        lacks_gap = np.zeros((len(scene), body.num_joints), bool)
        with progress_bar(int(scene.usable.sum()), "meshes") as bar:
            for row, mesh in untangle_meshes(scene, status != "failed", settings, self._round_as_stored):
                if mesh.strict:
                    write_mesh(self._path(row), mesh.vertices, body.faces)
                is_strict[row] = mesh.strict
                lacks_gap[row] = mesh.narrow
                bar.update()

        failed_rows = np.flatnonzero(~is_strict).tolist()
        for row in failed_rows:
            self._path(row).unlink(missing_ok=True)  # An earlier release's mesh would pass for a strict one.
        if failed_rows:
            log.warning("the meshes of rows %s failed to become strict, and are not written", ranges(failed_rows))
        for joint in np.flatnonzero(lacks_gap.any(axis=0)):
            rows = ranges(np.flatnonzero(lacks_gap[:, joint]).tolist())
            name = body.joint_names[joint]
            log.warning("a crease at %s cannot give the gap of %g mm in rows %s", name, settings.gap, rows)
        return is_strict

    def _numbered_meshes(self) -> list[Path]:
        return sorted(path for path in self.folder.iterdir() if _MESH_NAME.fullmatch(path.name) and path.is_file())

    def _path(self, row: int) -> Path:
        return self.folder / f"{row:06d}.{self.mesh_format}"

    def _round_as_stored(self, vertices: NDArray) -> NDArray:
        """Return vertices (V, 3) as a reader of the file will get them. It is those that must be strict."""
        from cloaf.repair.strict.rows import as_float32

        if self.mesh_format == "obj":
            return np.round(vertices, decimals=OBJ_DECIMALS)
        return as_float32(vertices)
