"""Meshes and point clouds on disk."""

import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.surfaces import Geometry, unit
from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.text import encoding_of, existing_file

MESH_SUFFIXES = (".obj", ".ply")
OBJ_DECIMALS = 8
MAX_BYTES = 8 << 30


def write_mesh(path: Path, vertices: NDArray, faces: NDArray, colors: NDArray | None = None) -> None:
    """OBJ or PLY by the suffix, with the vertices in their order. `colors` are (V, 3) in [0, 255]."""
    import trimesh

    if path.suffix.lower() not in MESH_SUFFIXES:
        raise InputError(f"{path}: cannot write a mesh with this suffix; end the name in .obj or .ply")
    mesh = trimesh.Trimesh(
        vertices, faces, vertex_colors=None if colors is None else colors.astype(np.uint8), process=False
    )
    with atomic_path(path) as scratch:
        kind = path.suffix.lower()[1:]
        mesh.export(scratch, kind, **({"digits": OBJ_DECIMALS} if kind == "obj" else {}))


def _from_arrays(path: Path) -> tuple[Any, ...]:
    from cloaf.io.arrays import bounded_array
    from cloaf.io.containers import read_container

    content = read_container(path)
    if not isinstance(content, dict):
        content = {"points": content}
    points = next((content[key] for key in ("points", "vertices", "arr_0") if key in content), None)
    found = points, content.get("faces", ()), content.get("normals"), content.get("colors")
    return tuple(None if value is None else bounded_array(value) for value in found)


def _text_of(path: Path) -> str:
    """With any line ends. Only the numbers matter, so a comment may be in any code page."""
    data = path.read_bytes()
    return "\n".join(data.decode(encoding_of(data[:4]), "replace").splitlines()) + "\n"


def _from_columns(path: Path) -> tuple[Any, ...]:
    """XYZ: a row of numbers for each point. Titles and counts are passed over."""
    rows = [line for line in _text_of(path).splitlines() if re.match(r"\s*([-+.\d]\S*|nan)[\s,;]+\S", line, re.I)]
    decimal_commas = any(re.search(r";|\d\s+[-+\d]", line) for line in rows[:1])
    marks = str.maketrans(",;", ". " if decimal_commas else "  ")
    return np.loadtxt([line.translate(marks) for line in rows], ndmin=2) if rows else (), (), None, None


def _from_trimesh(path: Path, colors: bool) -> tuple[Any, ...]:
    import trimesh

    from cloaf.io.images import only_plain_formats

    kind, folder = path.suffix.lower()[1:], trimesh.resolvers.FilePathResolver(str(path))
    source: Any = io.StringIO(_text_of(path)) if kind in ("obj", "off") else path
    with only_plain_formats():
        parts: Any = trimesh.load_scene(source, kind, folder, process=False, skip_materials=not colors).dump()
    if meshes := [part for part in parts if isinstance(part, trimesh.Trimesh) and len(part.faces)]:
        whole: Any = trimesh.util.concatenate(meshes)
        painted = whole.visual.to_color() if colors and whole.visual.kind == "texture" else whole.visual
        tints = np.asarray(painted.vertex_colors)[..., :3] if colors and painted.kind else np.zeros(1)
        # One grey throughout is what trimesh makes of a texture that is missing.
        return whole.vertices, whole.faces, None, tints if tints.ndim == 2 and np.ptp(tints) else None
    if parts and kind == "ply":  # trimesh's point clouds drop their normals
        with path.open("rb") as stream:
            cloud = trimesh.exchange.ply.load_ply(stream, skip_materials=True)
        return cloud["vertices"], (), cloud.get("vertex_normals"), cloud.get("vertex_colors")
    points = np.concatenate([np.zeros((0, 3)), *(part.vertices for part in parts)])
    return points, (), None, None


def read_geometry(path: Path, *, colors: bool = False) -> Geometry:
    """A mesh or point cloud: PLY, OBJ, STL, OFF, GLB, XYZ, or arrays in npy, npz or a pickle.

    Among further columns, three in a row that are of unit length are the normals.
    """
    path = existing_file(path, MAX_BYTES)
    try:
        reader = {".npy": _from_arrays, ".npz": _from_arrays, ".pkl": _from_arrays, ".xyz": _from_columns}
        vertices, faces, normals, tints = reader.get(path.suffix.lower(), partial(_from_trimesh, colors=colors))(path)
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
        or not 3 <= vertices.shape[1] <= 12
        or (len(faces) and not 0 <= faces.min() <= faces.max() < len(vertices))
    ):
        raise InputError(f"{path}: its points have shape {vertices.shape}, or its faces miss them; give points (P, 3)")
    for first in range(3, vertices.shape[1] - 2):
        further = vertices[:, first : first + 3]
        if normals is None and (np.abs(np.linalg.norm(further, axis=1) - 1) < 0.02).mean() > 0.9:
            normals = further
    normals = unit(np.nan_to_num(normals)) if normals is not None and np.nan_to_num(normals).any() else None
    return Geometry(vertices[:, :3], faces, normals, tints / 255 if tints is not None and tints.max() > 1 else tints)
