"""Meshes and point clouds on disk."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.text import existing_file

MESH_SUFFIXES = (".obj", ".ply")
MAX_BYTES = 8 << 30


class Geometry(NamedTuple):
    vertices: NDArray[np.float64]
    faces: NDArray[np.int64]
    """(F, 3); empty for a point cloud."""


def write_mesh(path: Path, vertices: NDArray, faces: NDArray, colors: NDArray | None = None) -> None:
    """OBJ or PLY by the suffix, with the vertices in their order. `colors` are (V, 3) in [0, 255]."""
    import trimesh

    if path.suffix.lower() not in MESH_SUFFIXES:
        raise InputError(f"{path}: cannot write a mesh with this suffix; end the name in .obj or .ply")
    mesh = trimesh.Trimesh(
        vertices, faces, vertex_colors=None if colors is None else colors.astype(np.uint8), process=False
    )
    with atomic_path(path) as scratch:
        mesh.export(scratch, path.suffix.lower()[1:])


def read_geometry(path: Path) -> Geometry:
    """A mesh or point cloud: PLY, OBJ, STL, OFF, GLB, XYZ, or an array of points (P, 3) in npy or npz."""
    import trimesh

    from cloaf.io.containers import read_container

    path, faces = existing_file(path, MAX_BYTES), np.zeros((0, 3), np.int64)
    try:
        if path.suffix.lower() in (".npy", ".npz"):
            content = read_container(path)
            if isinstance(content, dict):
                faces = content.get("faces", faces)
                content = next((content[key] for key in ("points", "vertices", "arr_0") if key in content), None)
            vertices = np.array(content, np.float64)
        else:
            parts: Any = trimesh.load_scene(path, process=False, skip_materials=True).dump()
            meshes = [part for part in parts if isinstance(part, trimesh.Trimesh) and len(part.faces)]
            whole: Any = trimesh.util.concatenate(meshes) if meshes else None
            vertices = np.concatenate([np.zeros((0, 3)), *(part.vertices for part in ([whole] if whole else parts))])
            faces = whole.faces if whole else faces
        faces = np.array(faces, np.int64).reshape(-1, 3)
    except InputError:
        raise
    except Exception as error:  # each format's reader has its own ways to fail
        raise InputError(f"{path}: not a readable mesh or point cloud ({str(error)[:80]}); save it as PLY") from error
    if not vertices.size:
        raise InputError(f"{path}: holds no points; export the scene again")
    if (
        vertices.ndim != 2
        or vertices.shape[1] not in (3, 6)
        or (len(faces) and not 0 <= faces.min() <= faces.max() < len(vertices))
    ):
        raise InputError(f"{path}: its points have shape {vertices.shape}, or its faces miss them; give points (P, 3)")
    return Geometry(vertices[:, :3], faces)
