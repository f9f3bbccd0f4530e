"""A motion before and after its repair, side by side: everyone who shares a frame, and the floor.

A *shot* is one picture of the video, and the rows that it shows. The camera follows the people, and never turns.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.filters import gaussian
from cloaf.collision.counts import inside_in_frame
from cloaf.collision.scenes import PlacedRows
from cloaf.render.figures import Image, MarkedMesh, blank_panel, caption, colour_of, finish_panel
from cloaf.render.raster import draw_mesh

SIZE = (400, 420)
FOCAL_PER_HEIGHT = 1.6
MARK_OPACITY = 0.7

PAN_SIGMA_FRAMES = 8
ZOOM_SIGMA_FRAMES = 15
AIM_BELOW_M = 0.3
"""A body's translation is near its chest, so the camera aims this far below."""
MIN_DISTANCE_M = 3.3
DISTANCE_PER_RADIUS = 2.2
# These angles are in radians. Several people are seen more from the side, since they tend to face each other.
YAW_FOR_ONE = 0.4
YAW_FOR_SEVERAL = 1.2
PITCH = 0.2

TILE_M = 0.5
TILES_EACH_WAY = 5
TILE_GREYS = np.array([250.0, 272.0])
"""Shading darkens the floor, so its lighter tiles start above white."""


class Stage:
    """Draws the shots of a motion."""

    def __init__(self, before: PlacedRows, after: PlacedRows, upright: NDArray, placed: bool) -> None:
        """`upright` (3, 3) turns the rows to +y up. People who are not `placed` in one space follow one another."""
        self.before = before
        self.after = after
        self.upright = upright
        rows = np.flatnonzero(before.usable & after.usable)
        if placed:
            self.shots = after.by_frame(rows)
        else:
            by_track_and_frame = np.lexsort((after.frames[rows], after.tracks[rows]))
            self.shots = list(rows[by_track_and_frame, None])
        self.targets, self.distances = self._camera_path()
        self.to_camera = self._camera_rotation()

    def picture(self, shot: int) -> Image:
        """Return a shot as two panels, before and after the repair, with the inside vertices in red."""
        return np.hstack([self._panel(self.before, shot, "before"), self._panel(self.after, shot, "after")])

    def _camera_path(self) -> tuple[NDArray, NDArray]:
        """Return the point (S, 3) that the camera aims at in each shot, and its distance (S,) from it, in metres."""
        positions = [self.after.trans[rows] @ self.upright.T for rows in self.shots]
        centres = np.array([people.mean(axis=0) for people in positions], float)
        targets = gaussian(centres, PAN_SIGMA_FRAMES, fps=1) - [0, AIM_BELOW_M, 0]
        radii = [
            np.linalg.norm(people - target, axis=1).max() for people, target in zip(positions, targets, strict=True)
        ]
        distances = MIN_DISTANCE_M + DISTANCE_PER_RADIUS * gaussian(np.array(radii), ZOOM_SIGMA_FRAMES, fps=1)
        return targets, distances

    def _camera_rotation(self) -> NDArray:
        """Return the rotation (3, 3) from +y up to the camera, which is set by where the first person faces."""
        first_rows = self.shots[0]
        root_rotation = Rotation.from_rotvec(self.after.poses[first_rows[0], :3])
        x, _, z = self.upright @ root_rotation.apply([0, 0, 1])
        heading = np.arctan2(x, z)
        yaw = YAW_FOR_ONE if len(first_rows) == 1 else YAW_FOR_SEVERAL
        return Rotation.from_euler("yx", [yaw - heading, PITCH + np.pi]).as_matrix()

    def _panel(self, scene: PlacedRows, shot: int, when: str) -> Image:
        """Return one shot of a scene, with a caption that counts its inside vertices."""
        rows = self.shots[shot]
        image = blank_panel(SIZE)
        height, width = image.shape[:2]
        focal = FOCAL_PER_HEIGHT * height
        intrinsics = np.array([[focal, 0, width / 2], [0, focal, height / 2], [0, 0, 1]])

        def in_camera(points: NDArray) -> NDArray:
            return (points - self.targets[shot]) @ self.to_camera.T + [0, 0, self.distances[shot]]

        depth = None
        if scene.floor is not None:
            corners, faces, colors = _chequered_floor(self.targets[shot], scene.floor)
            depth = draw_mesh(image, in_camera(corners), faces, colors, intrinsics)
        meshes = []
        for row, vertices, inside in inside_in_frame(scene, rows):
            mesh = MarkedMesh(in_camera(vertices @ self.upright.T), scene.body_of(row).faces, inside)
            depth = draw_mesh(image, mesh.vertices, mesh.faces, colour_of(scene.tracks[row]), intrinsics, depth=depth)
            meshes.append(mesh)

        panel = finish_panel(image, meshes, intrinsics, MARK_OPACITY)
        num_inside = sum(int(mesh.marked.sum()) for mesh in meshes)
        return caption(panel, f"frame {scene.frames[rows[0]]} {when}: {num_inside} inside")


def _chequered_floor(centre: NDArray, height: float) -> tuple[NDArray, NDArray, NDArray]:
    """Return the vertices (V, 3) with +y up, the faces and the colours (V, 3) of the tiles around a point."""
    # Tiles are numbered along x and z in the world, so that the floor stays put while the camera follows.
    centre_tile = np.round(centre[[0, 2]] / TILE_M)
    tiles = np.indices((2 * TILES_EACH_WAY, 2 * TILES_EACH_WAY)).reshape(2, -1).T - TILES_EACH_WAY + centre_tile
    corners_xz = TILE_M * (tiles[:, None] + [[0, 0], [0, 1], [1, 1], [1, 0]]).reshape(-1, 2)
    vertices = np.insert(corners_xz, 1, height, axis=1)
    first_corners = 4 * np.arange(len(tiles))
    faces = (first_corners[:, None, None] + [[0, 1, 2], [0, 2, 3]]).reshape(-1, 3)
    greys = np.where(tiles.sum(axis=1) % 2, TILE_GREYS[1], TILE_GREYS[0])
    return vertices, faces, greys.repeat(4)[:, None] * np.ones(3)
