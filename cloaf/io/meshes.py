"""Meshes and point clouds on disk."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.surfaces import Geometry, unit
from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.text import existing_file, read_text

MESH_SUFFIXES = (".obj", ".ply")
MAX_BYTES = 8 << 30
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}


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


def _from_arrays(path: Path) -> tuple[Any, ...]:
    from cloaf.io.containers import read_container

    content = read_container(path)
    if not isinstance(content, dict):
        return content, (), None, None
    points = next((content[key] for key in ("points", "vertices", "arr_0") if key in content), None)
    return points, content.get("faces", ()), content.get("normals"), content.get("colors")


def _from_trimesh(path: Path, colors: bool) -> tuple[Any, ...]:
    import trimesh

    parts: Any = trimesh.load_scene(path, process=False, skip_materials=not colors).dump()
    if meshes := [part for part in parts if isinstance(part, trimesh.Trimesh) and len(part.faces)]:
        whole: Any = trimesh.util.concatenate(meshes)
        painted = whole.visual.to_color() if colors and whole.visual.kind == "texture" else whole.visual
        tints = np.asarray(painted.vertex_colors)[..., :3] if colors and painted.kind else np.zeros(1)
        # One grey throughout is what trimesh makes of a texture that is missing.
        return whole.vertices, whole.faces, None, tints if tints.ndim == 2 and np.ptp(tints) else None
    if parts and path.suffix.lower() == ".ply":  # trimesh's point clouds drop their normals
        with path.open("rb") as stream:
            cloud = trimesh.exchange.ply.load_ply(stream, skip_materials=True)
        return cloud["vertices"], (), cloud.get("vertex_normals"), cloud.get("vertex_colors")
    points = np.concatenate([np.zeros((0, 3)), *(part.vertices for part in parts)])
    if path.suffix.lower() == ".xyz":  # it would take normals for colours
        text = read_text(path, MAX_BYTES).replace(",", " ")
        with suppress(ValueError):
            points = np.loadtxt(text.splitlines(), ndmin=2)[:, :6]
    return points[:, : 6 if points.shape[1] == 6 else 3], (), None, None


def read_geometry(path: Path, *, colors: bool = False) -> Geometry:
    """A mesh or point cloud: PLY, OBJ, STL, OFF, GLB, XYZ, or arrays in npy, npz or a pickle.

    Of six columns, the last three are normals if they are of unit length.
    """
    path = existing_file(path, MAX_BYTES)
    try:
        arrays = path.suffix.lower() in (".npy", ".npz", ".pkl")
        vertices, faces, normals, tints = _from_arrays(path) if arrays else _from_trimesh(path, colors)
        vertices, faces = np.array(vertices, np.float64), np.array(faces, np.int64).reshape(-1, 3)
        normals = None if normals is None or len(faces) else np.array(normals, np.float64).reshape(len(vertices), 3)
        tints = np.array(tints, np.float64).reshape(len(vertices), -1)[:, :3] if colors and tints is not None else None
    except InputError:
        raise
    except Exception as error:  # each format's reader has its own ways to fail
        raise InputError(f"{path}: not a readable mesh or point cloud ({str(error)[:80]}); save it as PLY") from error
    if not vertices.size:
        raise InputError(f"{path}: holds no points; export it again")
    if (
        vertices.ndim != 2
        or vertices.shape[1] not in (3, 6)
        or (len(faces) and not 0 <= faces.min() <= faces.max() < len(vertices))
    ):
        raise InputError(f"{path}: its points have shape {vertices.shape}, or its faces miss them; give points (P, 3)")
    if normals is None and (np.abs(np.linalg.norm(vertices[:, 3:], axis=1) - 1) < 0.02).mean() > 0.9:
        normals = vertices[:, 3:]
    normals = unit(np.nan_to_num(normals)) if normals is not None and np.nan_to_num(normals).any() else None
    return Geometry(vertices[:, :3], faces, normals, tints / 255 if tints is not None and tints.max() > 1 else tints)
