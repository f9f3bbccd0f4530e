"""Reading one scan from disk: a mesh, an oriented point cloud, X-Humans' pickles, or an RGB-D frame."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cloaf.body.surfaces import Geometry, mesh_geometry
from cloaf.errors import InputError
from cloaf.io.containers import read_container
from cloaf.io.images import read_depth, read_image
from cloaf.io.meshes import read_geometry
from cloaf.scans.cameras import Cameras

MIN_POINTS = 100
MAX_POINTS = 20_000_000
MAX_DEPTH_M = 10.0
"""X-Humans' depth images hold the far plane where there is nobody."""
MAX_RGBD_POINTS = 30_000
NORMAL_NEIGHBOURS = 30


def read_scan(path: Path, metres: float = 1.0, *, colors: bool = True, need_normals: bool = True) -> Geometry:
    """Return a scan in metres, given the length of its unit. Points that hold NaN are left out.

    A mesh gets its normals from its faces. A point cloud must bring its own, unless none are needed.
    """
    scan = read_geometry(path, colors=colors)
    is_cloud = not len(scan.faces)
    # X-Humans keeps the texture of mesh-NAME.pkl in atlas-NAME.pkl.
    if colors and path.name.startswith("mesh-"):
        atlas = path.with_name(path.name.replace("mesh-", "atlas-", 1))
        if atlas.exists():
            scan = scan._replace(colors=_atlas_colors(path, atlas, len(scan.vertices)))
    if need_normals and is_cloud and scan.normals is None:
        raise InputError(
            f"{path}: is a point cloud without normals; give a mesh, or save the points with outward normals "
            "(`nx ny nz` in PLY, `normals` in npz)"
        )

    is_valid = np.isfinite(scan.vertices.sum(axis=1))
    if is_cloud and scan.normals is not None:
        is_valid &= np.linalg.norm(scan.normals, axis=1) > 0.5  # Normals are of unit length, unless zero or NaN.
    if not MIN_POINTS <= is_valid.sum() <= MAX_POINTS:
        raise InputError(
            f"{path}: has {is_valid.sum():,} finite points with a normal; give {MIN_POINTS} to {MAX_POINTS:,}"
        )
    if not is_valid.all():
        scan = _keep_vertices(scan, is_valid)
    scan = scan._replace(vertices=scan.vertices * metres)
    return mesh_geometry(scan.vertices, scan.faces, scan.colors) if len(scan.faces) else scan


def _keep_vertices(scan: Geometry, is_kept: NDArray[np.bool_]) -> Geometry:
    """Return a scan with only the vertices of a mask (V,), and the faces that have all three of their corners."""
    new_ids = is_kept.cumsum() - 1
    whole_faces = scan.faces[is_kept[scan.faces].all(axis=1)]
    return Geometry(
        vertices=scan.vertices[is_kept],
        faces=new_ids[whole_faces],
        normals=None if scan.normals is None else scan.normals[is_kept],
        colors=None if scan.colors is None else scan.colors[is_kept],
    )


def _atlas_colors(mesh_path: Path, atlas_path: Path, num_vertices: int) -> NDArray:
    """Return the colours (V, 3), from 0 to 1, of the texels nearest to the vertices of an X-Humans mesh."""
    content = read_container(mesh_path)
    atlas = read_container(atlas_path)
    uvs = content.get("uvs") if isinstance(content, dict) else None
    if not (isinstance(uvs, np.ndarray) and uvs.shape == (num_vertices, 2) and np.isfinite(uvs).all()):
        raise InputError(f"{mesh_path}: has no `uvs` for each vertex, though it has an atlas; download it again")
    if not (isinstance(atlas, np.ndarray) and atlas.ndim == 3 and atlas.shape[2] in (3, 4) and atlas.dtype == np.uint8):
        raise InputError(f"{atlas_path}: is not an 8-bit image (H, W, 3); download it again")
    # X-Humans stores its atlases bottom row first, so v counts rows with no flip.
    height, width = atlas.shape[:2]
    columns, rows = np.rint(uvs.clip(0, 1) * np.array([width - 1, height - 1])).astype(int).T
    return atlas[rows, columns, :3] / 255


def read_rgbd(depth_path: Path, image_path: Path, camera: Cameras, *, colors: bool = True) -> Geometry:
    """Return one camera's RGB-D frame as an oriented point cloud in the world (X-Avatar's supplement, section 2.6)."""
    depth = read_depth(depth_path)
    image = read_image(image_path)
    if depth.shape != image.shape[:2]:
        raise InputError(f"{depth_path}: is {depth.shape} pixels and its image {image.shape[:2]}; align the two")
    pixels = np.argwhere((depth > 0) & (depth <= MAX_DEPTH_M))
    if len(pixels) < MIN_POINTS:
        raise InputError(
            f"{depth_path}: has no surface within {MAX_DEPTH_M:.0f} m; "
            "give metres as floats, or millimetres as integers"
        )
    chosen = np.random.default_rng(0).permutation(len(pixels))[:MAX_RGBD_POINTS]
    rows, columns = pixels[chosen].T

    rays = np.c_[columns, rows, np.ones(len(rows))] @ np.linalg.inv(camera.intrinsics[0]).T
    points = rays * depth[rows, columns, None]
    normals = _estimate_normals(points)
    # A row vector times R is rotated by R's inverse, from the camera back to the world.
    rotation = camera.rotations[0]
    return Geometry(
        vertices=(points - camera.translations[0]) @ rotation,
        faces=np.zeros((0, 3), np.int64),
        normals=normals @ rotation,
        colors=image[rows, columns] / 255 if colors else None,
    )


def _estimate_normals(points: NDArray) -> NDArray:
    """Return unit normals (P, 3) that face the camera, for points (P, 3) in its axes."""
    _, neighbour_ids = KDTree(points).query(points, NORMAL_NEIGHBOURS)
    neighbours = points[neighbour_ids]
    neighbours -= neighbours.mean(axis=1, keepdims=True)
    # The normal is the direction in which the neighbours vary least, and `eigh` gives that one first.
    _, eigenvectors = np.linalg.eigh(neighbours.swapaxes(1, 2) @ neighbours)
    normals = eigenvectors[..., 0]
    faces_away = (normals * points).sum(axis=1) > 0
    normals[faces_away] *= -1
    return normals
