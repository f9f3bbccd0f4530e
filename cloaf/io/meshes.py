"""Meshes and point clouds on disk. trimesh is imported on first use, so that commands start quickly."""

import io
import re
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.surfaces import Geometry, unit_vectors
from cloaf.errors import InputError, raise_if_out_of_memory
from cloaf.io.arrays import bounded_array
from cloaf.io.atomic import atomic_path
from cloaf.io.containers import read_container
from cloaf.io.text import encoding_of, existing_file

MESH_SUFFIXES = (".obj", ".ply")
OBJ_DECIMALS = 8
MAX_BYTES = 8 << 30
MAX_COLUMNS = 12
UNIT_LENGTH_TOLERANCE = 0.02
MIN_UNIT_SHARE = 0.9
"""Three columns are normals if more than this share of their rows have unit length."""
_TRIMESH_COMMENT = b"https://github.com/mikedh/trimesh"
_OWN_COMMENT = b"written by cloaf"
_COMMENT_WITHIN_BYTES = 80
# A row of an XYZ file starts with a number, and has something after it.
_POINT_ROW = re.compile(r"\s*([-+.\d]\S*|nan)[\s,;]+\S", re.IGNORECASE)


class _RawGeometry(NamedTuple):
    """What a reader found in a file, before any check. A point may have more than three columns."""

    points: Any
    faces: Any = ()
    normals: Any = None
    colors: Any = None


def write_mesh(path: Path, vertices: NDArray, faces: NDArray, colors: NDArray | None = None) -> None:
    """Write OBJ or PLY, by the suffix, with the vertices in their order. `colors` are (V, 3) in [0, 255]."""
    suffix = path.suffix.lower()
    if suffix not in MESH_SUFFIXES:
        raise InputError(f"{path}: cannot write a mesh with this suffix; end the name in .obj or .ply")
    vertex_colors = None if colors is None else colors.astype(np.uint8)
    encode = _encode_obj if suffix == ".obj" else _encode_ply
    with atomic_path(path) as scratch:
        scratch.write_bytes(encode(vertices, faces, vertex_colors))


def _encode_obj(vertices: NDArray, faces: NDArray, colors: NDArray | None) -> bytes:
    """Return an OBJ file. One format for all the lines is several times quicker than trimesh's export."""
    columns = vertices if colors is None else np.c_[vertices, colors / 255]
    line = b"v" + columns.shape[1] * (b" %%.%df" % OBJ_DECIMALS) + b"\n"
    vertex_lines = (len(columns) * line) % tuple(columns.ravel().tolist())
    return b"# " + _OWN_COMMENT + b"\n" + vertex_lines + _obj_face_lines(faces.astype(np.int64).tobytes())


@lru_cache(maxsize=1)  # The meshes of one body all have the same faces.
def _obj_face_lines(faces: bytes) -> bytes:
    """Return an OBJ file's lines for the bytes of faces (F, 3) in int64. OBJ counts vertices from 1."""
    corners = np.frombuffer(faces, np.int64) + 1
    return (len(corners) // 3 * b"f %d %d %d\n") % tuple(corners.tolist())


def _encode_ply(vertices: NDArray, faces: NDArray, colors: NDArray | None) -> bytes:
    """Return a binary PLY file."""
    import trimesh

    content: Any = trimesh.Trimesh(vertices, faces, vertex_colors=colors, process=False).export(file_type="ply")
    return content.replace(_TRIMESH_COMMENT, _OWN_COMMENT, 1)


def is_own_mesh(path: Path) -> bool:
    """Return whether `write_mesh` wrote a file. Another program that saves it again writes its own comment."""
    with path.open("rb") as stream:
        return _OWN_COMMENT in stream.read(_COMMENT_WITHIN_BYTES)


def read_geometry(path: Path, *, colors: bool = False) -> Geometry:
    """Return the mesh or point cloud in a PLY, OBJ, STL, OFF, GLB or XYZ file, or in arrays in npy, npz or a pickle.

    Among a point's further columns, three in a row that have unit length are its normal. Colours are read on request.
    """
    path = existing_file(path, MAX_BYTES)
    try:
        points, faces, normals, vertex_colors = _read_arrays(path, colors)
    except InputError:
        raise
    except Exception as error:  # Each format's reader has its own ways to fail.
        raise_if_out_of_memory(error, path)
        raise InputError(f"{path}: not a readable mesh or point cloud ({str(error)[:80]}); save it as PLY") from error

    if not points.size:
        raise InputError(f"{path}: holds no points; export it again")
    is_table = points.ndim == 2 and 3 <= points.shape[1] <= MAX_COLUMNS
    if not is_table or (len(faces) and (faces.min() < 0 or faces.max() >= len(points))):
        raise InputError(f"{path}: its points have shape {points.shape}, or its faces miss them; give points (P, 3)")

    if normals is None:
        normals = _normals_in_columns(points)
    if normals is not None:
        normals = np.nan_to_num(normals)
        normals = unit_vectors(normals) if normals.any() else None
    if vertex_colors is not None and vertex_colors.max() > 1:
        vertex_colors = vertex_colors / 255
    return Geometry(points[:, :3], faces, normals, vertex_colors)


def _read_arrays(path: Path, with_colors: bool) -> tuple[NDArray, NDArray, NDArray | None, NDArray | None]:
    """Return a file's points (P, C) and faces (F, 3), a point cloud's normals (P, 3), and colours (P, 3)."""
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz", ".pkl"):
        raw = _read_container(path)
    elif suffix == ".xyz":
        raw = _read_xyz(path)
    else:
        raw = _read_with_trimesh(path, with_colors)

    points = np.array(raw.points, np.float64)
    faces = np.array(raw.faces, np.int64).reshape(-1, 3)
    normals = None
    if raw.normals is not None and not len(faces):  # A mesh's normals follow from its faces.
        normals = np.array(raw.normals, np.float64).reshape(len(points), 3)
    colors = None
    if with_colors and raw.colors is not None:
        colors = np.array(raw.colors, np.float64).reshape(len(points), -1)[:, :3]
    return points, faces, normals, colors


def _normals_in_columns(points: NDArray) -> NDArray | None:
    """Return the first three columns in a row, after x, y and z, that have unit length; None if there are none."""
    for first in range(3, points.shape[1] - 2):
        columns = points[:, first : first + 3]
        has_unit_length = np.abs(np.linalg.norm(columns, axis=1) - 1) < UNIT_LENGTH_TOLERANCE
        if has_unit_length.mean() > MIN_UNIT_SHARE:
            return columns
    return None


def _read_container(path: Path) -> _RawGeometry:
    """Return one bare array of points, or the arrays of a dict under their usual keys."""
    content = read_container(path)
    if not isinstance(content, dict):
        content = {"points": content}
    points = next((content[key] for key in ("points", "vertices", "arr_0") if key in content), None)
    values = (points, content.get("faces", ()), content.get("normals"), content.get("colors"))
    return _RawGeometry(*(None if value is None else bounded_array(value) for value in values))


def _read_xyz(path: Path) -> _RawGeometry:
    """Return the points of a text with a row of numbers for each. Titles and counts are passed over."""
    rows = [line for line in _read_any_text(path).splitlines() if _POINT_ROW.match(line)]
    if not rows:
        return _RawGeometry(points=())
    # If semicolons or spaces separate the numbers, a comma is a decimal mark. Otherwise commas separate them.
    has_decimal_commas = re.search(r";|\d\s+[-+\d]", rows[0])
    marks = str.maketrans({",": "." if has_decimal_commas else " ", ";": " "})
    return _RawGeometry(np.loadtxt([row.translate(marks) for row in rows], ndmin=2))


def _read_with_trimesh(path: Path, with_colors: bool) -> _RawGeometry:
    """Return all the meshes of a file as one, or else all its points."""
    import trimesh

    from cloaf.io.images import only_plain_formats

    file_type = path.suffix.lower()[1:]
    source: Any = io.StringIO(_read_any_text(path)) if file_type in ("obj", "off") else path
    resolver = trimesh.resolvers.FilePathResolver(str(path))  # It finds the materials and textures beside the file.
    with only_plain_formats():
        scene = trimesh.load_scene(source, file_type, resolver, process=False, skip_materials=not with_colors)
        parts: Any = scene.dump()

    meshes = [part for part in parts if isinstance(part, trimesh.Trimesh) and len(part.faces)]
    if meshes:
        mesh: Any = trimesh.util.concatenate(meshes)
        return _RawGeometry(mesh.vertices, mesh.faces, colors=_vertex_colors(mesh) if with_colors else None)
    if parts and file_type == "ply":  # trimesh's point clouds drop their normals, which its PLY parser keeps.
        with path.open("rb") as stream:
            cloud = trimesh.exchange.ply.load_ply(stream, skip_materials=True)
        return _RawGeometry(cloud["vertices"], normals=cloud.get("vertex_normals"), colors=cloud.get("vertex_colors"))
    return _RawGeometry(np.concatenate([np.zeros((0, 3)), *(part.vertices for part in parts)]))


def _vertex_colors(mesh: Any) -> NDArray | None:
    """Return the colours (V, 3) in [0, 255] of a trimesh's vertices or texture, or None if it has none."""
    visual = mesh.visual.to_color() if mesh.visual.kind == "texture" else mesh.visual
    if not visual.kind:
        return None
    colors = np.asarray(visual.vertex_colors)[..., :3]
    # One grey throughout is what trimesh makes of a texture that is missing.
    return colors if colors.ndim == 2 and np.ptp(colors) else None


def _read_any_text(path: Path) -> str:
    """Return a file's text with plain line ends. Only its numbers matter, so a comment may be in any code page."""
    data = path.read_bytes()
    text = data.decode(encoding_of(data[:4]), "replace")
    return "\n".join(text.splitlines()) + "\n"
