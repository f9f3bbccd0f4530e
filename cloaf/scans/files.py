"""One scan from disk: a mesh, an oriented point cloud, X-Humans' pickles, or an RGB-D frame."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.body.surfaces import Geometry, meshed
from cloaf.errors import InputError
from cloaf.io.containers import read_container
from cloaf.io.images import read_depth, read_image
from cloaf.io.meshes import read_geometry
from cloaf.scans.cameras import Cameras

SCAN_SUFFIXES = frozenset({".ply", ".obj", ".stl", ".off", ".glb", ".xyz", ".npy", ".npz", ".pkl"})
MAX_POINTS = 20_000_000
FEWEST_POINTS = 100
FARTHEST_M = 10.0
"""X-Humans' depth images hold the far plane where there is nobody."""
RGBD_POINTS = 30_000
NEIGHBOURS = 30


def read_scan(path: Path, metres: float = 1.0, *, colors: bool = True, need_normals: bool = True) -> Geometry:
    """A mesh gets its normals from its faces; a cloud must bring its own. Points that hold NaN are left out."""
    scan = read_geometry(path, colors=colors)
    if colors and path.name.startswith("mesh-") and (atlas := path.with_name(f"atlas-{path.name[5:]}")).exists():
        scan = scan._replace(colors=_texels(path, atlas, len(scan.vertices)))
    if need_normals and scan.normals is None and not len(scan.faces):
        raise InputError(
            f"{path}: is a point cloud without normals; give a mesh, or save the points with outward normals "
            "(`nx ny nz` in PLY, `normals` in npz)"
        )
    good = np.isfinite(scan.vertices.sum(1))
    if scan.normals is not None and not len(scan.faces):
        good &= np.linalg.norm(scan.normals, axis=1) > 0.5
    if not FEWEST_POINTS <= good.sum() <= MAX_POINTS:
        raise InputError(
            f"{path}: has {good.sum():,} finite points with a normal; give {FEWEST_POINTS} to {MAX_POINTS:,}"
        )
    if not good.all():
        normals, tints = (None if values is None else values[good] for values in scan[2:])
        scan = Geometry(scan.vertices[good], (good.cumsum() - 1)[scan.faces[good[scan.faces].all(1)]], normals, tints)
    scan = scan._replace(vertices=scan.vertices * metres)
    return meshed(scan.vertices, scan.faces, scan.colors) if len(scan.faces) else scan


def _texels(mesh: Path, atlas: Path, count: int) -> NDArray:
    """X-Humans stores its atlases bottom row first, so v counts rows."""
    content, image = read_container(mesh), read_container(atlas)
    uvs = content.get("uvs") if isinstance(content, dict) else None
    if not (isinstance(uvs, np.ndarray) and uvs.shape == (count, 2) and np.isfinite(uvs).all()):
        raise InputError(f"{mesh}: has no `uvs` for each vertex, though it has an atlas; download it again")
    if not (isinstance(image, np.ndarray) and image.ndim == 3 and image.shape[2] in (3, 4) and image.dtype == np.uint8):
        raise InputError(f"{atlas}: is not an 8-bit image (H, W, 3); download it again")
    columns, rows = np.rint(uvs.clip(0, 1) * (np.array(image.shape[1::-1]) - 1)).astype(int).T
    return image[rows, columns, :3] / 255


def read_rgbd(depth_path: Path, image_path: Path, camera: Cameras, *, colors: bool = True) -> Geometry:
    """Points in the world, with normals from their neighbours, turned to the one camera."""
    from scipy.spatial import KDTree

    depth, image = read_depth(depth_path), read_image(image_path)
    if depth.shape != image.shape[:2]:
        raise InputError(f"{depth_path}: is {depth.shape} pixels and its image {image.shape[:2]}; align the two")
    rows, columns = np.nonzero((depth > 0) & (depth <= FARTHEST_M))
    if len(rows) < FEWEST_POINTS:
        raise InputError(
            f"{depth_path}: has no surface within {FARTHEST_M:.0f} m; give metres as floats, or millimetres as integers"
        )
    kept = np.random.default_rng(0).permutation(len(rows))[:RGBD_POINTS]
    rows, columns = rows[kept], columns[kept]
    points = (
        np.c_[columns, rows, np.ones(len(rows))] @ np.linalg.inv(camera.intrinsics[0]).T * depth[rows, columns, None]
    )
    near = points[KDTree(points).query(points, NEIGHBOURS)[1]]
    near -= near.mean(1, keepdims=True)
    normals = np.linalg.eigh(near.swapaxes(1, 2) @ near)[1][..., 0]
    normals[(normals * points).sum(1) > 0] *= -1
    turn, shift = camera.extrinsics[0, :, :3], camera.extrinsics[0, :, 3]
    tints = image[rows, columns] / 255 if colors else None
    return Geometry((points - shift) @ turn, np.zeros((0, 3), np.int64), normals @ turn, tints)
