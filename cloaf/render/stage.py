"""A motion before and after its repair, side by side: everyone who shares a frame, and the floor."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.filters import gaussian
from cloaf.collision.counts import buried_in
from cloaf.collision.scenes import Scene
from cloaf.render.figures import Image, caption, colour_of, finish_panel
from cloaf.render.raster import draw_mesh

SIZE = (400, 420)
TILE_M = 0.5
TILES = 5
"""On each side of the people."""


def _floor(centre: NDArray, height: float) -> tuple[NDArray, NDArray, NDArray]:
    """Vertices with +y up, faces and colours."""
    cells = np.indices((2 * TILES, 2 * TILES)).reshape(2, -1).T - TILES + np.round(centre[::2] / TILE_M)
    corners = TILE_M * (cells[:, None] + [[0, 0], [0, 1], [1, 1], [1, 0]]).reshape(-1, 2)
    faces = (4 * np.arange(len(cells))[:, None, None] + [[0, 1, 2], [0, 2, 3]]).reshape(-1, 3)
    return np.insert(corners, 1, height, axis=1), faces, (250 + 22 * (cells.sum(1) % 2)).repeat(4)[:, None] * np.ones(3)


class Stage:
    def __init__(self, before: Scene, after: Scene, upright: NDArray, placed: bool) -> None:
        """`upright` (3, 3) turns the scenes to +y up. People who are not `placed` in one space follow one another."""
        self.scenes, self.upright, rows = (before, after), upright, np.flatnonzero(before.usable & after.usable)
        alone = rows[np.lexsort((after.frames[rows], after.tracks[rows]))][:, None]
        self.shots = after.by_frame(rows) if placed else list(alone)
        places = [after.trans[shot] @ upright.T for shot in self.shots]
        self.centres = gaussian(np.array([own.mean(0) for own in places], float), 8, 1) - [0, 0.3, 0]
        reach = [np.linalg.norm(own - centre, axis=1).max() for own, centre in zip(places, self.centres, strict=True)]
        self.distances = 3.3 + 2.2 * gaussian(np.array(reach), 15, 1)
        x, _, z = upright @ Rotation.from_rotvec(after.poses[self.shots[0][0], :3]).apply([0, 0, 1])
        self.view = Rotation.from_euler(
            "yx", [(0.4 if len(self.shots[0]) == 1 else 1.2) - np.arctan2(x, z), 0.2 + np.pi]
        ).as_matrix()

    def picture(self, shot: int) -> Image:
        return np.hstack(
            [self._panel(scene, shot, when) for scene, when in zip(self.scenes, ("before", "after"), strict=True)]
        )

    def _panel(self, scene: Scene, shot: int, when: str) -> Image:
        width, height = 2 * SIZE[0], 2 * SIZE[1]
        intrinsics = np.array([[1.6 * height, 0, width / 2], [0, 1.6 * height, height / 2], [0, 0, 1]])
        image, depth, hidden = np.full((height, width, 3), 255, np.uint8), None, []

        def seen(points: NDArray) -> NDArray:
            return (points - self.centres[shot]) @ self.view.T + [0, 0, self.distances[shot]]

        if scene.floor is not None:
            corners, faces, tints = _floor(self.centres[shot], scene.floor)
            depth = draw_mesh(image, seen(corners), faces, tints, intrinsics)
        for row, vertices, buried in buried_in(scene, self.shots[shot]):
            points, faces = seen(vertices @ self.upright.T), scene.bodies[scene.cast[row]].faces
            depth = draw_mesh(image, points, faces, colour_of(scene.tracks[row]), intrinsics, depth=depth)
            hidden.append((points, faces, buried))
        small = finish_panel(image, hidden, intrinsics, 0.7)
        count = sum(int(marked.sum()) for *_, marked in hidden)
        return caption(small, f"frame {scene.frames[self.shots[shot][0]]} {when}: {count} buried")
