"""Finding a scan's landmarks with no cameras: it is drawn from all sides, and the keypoints are triangulated."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from cloaf.body import landmarks
from cloaf.body.skeleton import NUM_KEYPOINTS
from cloaf.body.surfaces import Geometry, unit_vectors
from cloaf.inference.finder import PhotoFinder
from cloaf.inference.windows import Window
from cloaf.render.raster import draw_mesh
from cloaf.scans.cameras import CAMERA_DISTANCE_M, Cameras, ring_of_cameras
from cloaf.scans.registration.triangulation import triangulate

AXES = {"y": (0, 1, 0), "z": (0, 0, 1), "-y": (0, -1, 0), "-z": (0, 0, -1), "x": (1, 0, 0), "-x": (-1, 0, 0)}
NUM_VIEWS = 8
NUM_QUICK_VIEWS = 3
"""So many are enough to tell whether a person is upright."""
IMAGE_SIDE = 320
FILL = 0.8
"""The scan's longest side spans this share of the image."""
CLAY = np.array([225.0, 175, 145])
BACKGROUND = 70

MAX_SURFELS = 30_000
SURFEL_NEIGHBOURS = 8


class ScanViews:
    """Runs the photo regressor's keypoint network on pictures of scans, which are in metres."""

    def __init__(self) -> None:
        self.finder = PhotoFinder(torch.device("cpu"))

    def up_axis(self, scans: Sequence[Geometry]) -> str:
        """Return the key of `AXES` that, drawn upwards, gives these scans the most confident keypoints."""

        def confidence(up: str) -> float:
            detections = [self._detect_keypoints(scan, up, NUM_QUICK_VIEWS) for scan in scans]
            return sum(keypoints[..., 2].sum() for keypoints, _ in detections)

        return max(AXES, key=confidence)

    def landmarks(self, scan: Geometry, up: str) -> NDArray:
        """Return a scan's landmarks (116, 4) with their confidences. Only COCO's keypoints are found.

        A view that takes left for right, as one from behind may, disagrees with the others, and its rays are dropped.
        """
        keypoints, cameras = self._detect_keypoints(scan, up, NUM_VIEWS)
        found = np.zeros((landmarks.COUNT, 4))
        found[landmarks.TRUNK_AND_LIMBS] = triangulate(keypoints, cameras)
        return found

    def _detect_keypoints(self, scan: Geometry, up: str, num_views: int) -> tuple[NDArray, Cameras]:
        """Return the keypoints (C, 17, 3) in pictures from around an axis, and the cameras that took them."""
        cameras = _cameras_around(scan, up, num_views)
        mesh = drawable(scan)
        colors = CLAY if mesh.colors is None else 255 * mesh.colors
        whole_image = Window(np.array([IMAGE_SIDE / 2, IMAGE_SIDE / 2, IMAGE_SIDE]))
        keypoints = np.zeros((num_views, NUM_KEYPOINTS, 3))
        for view in range(num_views):
            image = np.full((IMAGE_SIDE, IMAGE_SIDE, 3), BACKGROUND, np.uint8)
            in_camera = mesh.vertices @ cameras.rotations[view].T + cameras.translations[view]
            draw_mesh(image, in_camera, mesh.faces, colors, cameras.intrinsics[view])
            (person,) = self.finder.follow(image, [whole_image])
            if person is not None:
                keypoints[view] = person.coco_keypoints
        return keypoints, cameras


def bounds(scan: Geometry) -> tuple[NDArray, NDArray]:
    """Return the low and the high corner (3,) of a scan's box, which a few stray points do not widen."""
    low, high = np.percentile(scan.vertices, [0.2, 99.8], axis=0)
    return low, high


def to_y_up(up: str) -> NDArray:
    """Return a rotation (3, 3) that takes one of `AXES` to +y."""
    rotation, _ = Rotation.align_vectors([AXES["y"]], [AXES[up]])
    return rotation.as_matrix()


def _cameras_around(scan: Geometry, up: str, count: int) -> Cameras:
    """Return a ring of cameras, in the scan's own axes, that each see all of it with `up` upwards."""
    low, high = bounds(scan)
    focal = FILL * IMAGE_SIDE * CAMERA_DISTANCE_M / (high - low).max()
    ring = ring_of_cameras(np.arange(count) * 2 * np.pi / count, (IMAGE_SIDE, IMAGE_SIDE), focal)
    rotations = ring.rotations @ to_y_up(up)
    translations = ring.translations - rotations @ ((low + high) / 2)
    return Cameras(ring.intrinsics, np.concatenate([rotations, translations[..., None]], axis=2))


def drawable(scan: Geometry) -> Geometry:
    """Return a mesh as it is. Each point of a cloud becomes a surfel: a triangle that overlaps its neighbours'."""
    if len(scan.faces):
        return scan
    chosen = np.random.default_rng(0).permutation(len(scan.vertices))[:MAX_SURFELS]
    points = scan.vertices[chosen]
    normals = np.asarray(scan.normals)[chosen]
    distances, _ = KDTree(points).query(points[::10], SURFEL_NEIGHBOURS)
    radius = 1.5 * np.median(distances[:, -1])

    # The axis that a normal has least of is never parallel to it.
    tangents = unit_vectors(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    bitangents = np.cross(normals, tangents)
    angles = 2 * np.pi / 3 * np.arange(3)[:, None]
    corners = points[:, None] + radius * (np.cos(angles) * tangents[:, None] + np.sin(angles) * bitangents[:, None])
    return Geometry(
        vertices=corners.reshape(-1, 3),
        faces=np.arange(3 * len(points)).reshape(-1, 3),
        colors=None if scan.colors is None else scan.colors[chosen].repeat(3, axis=0),
    )
