"""Things that a body must not enter. They join its mesh as triangles that never move, so the same exact test holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cloaf.body.model import Body
from cloaf.body.rig import rig_of
from cloaf.collision.collider import Collider
from cloaf.collision.inside import encloses
from cloaf.collision.surface import build_surface, near_vertices
from cloaf.errors import InputError
from cloaf.solver.articulation import Articulation, articulation_of

MAX_VERTICES = 20_000


@dataclass(frozen=True, eq=False)
class Obstacle:
    """A triangle mesh in metres, in the frame of the posed and translated body. It need not be closed."""

    vertices: NDArray[np.float64]
    faces: NDArray[np.int64]

    def __post_init__(self) -> None:
        vertices, faces = np.array(self.vertices, np.float64), np.array(self.faces, np.int64)
        sound = vertices.shape[1:] == faces.shape[1:] == (3,) and len(faces) and np.isfinite(vertices).all()
        if not (sound and 0 <= faces.min() <= faces.max() < len(vertices)):
            raise InputError(
                f"an obstacle has vertices {vertices.shape} and faces {faces.shape}; give (V, 3) and (F, 3)"
            )
        object.__setattr__(self, "vertices", vertices)
        object.__setattr__(self, "faces", faces)

    @staticmethod
    def box(centre: ArrayLike, size: ArrayLike) -> "Obstacle":
        """An axis-aligned box with these three side lengths."""
        import trimesh

        mesh = trimesh.creation.box(np.abs(np.broadcast_to(np.asarray(size, float), 3)))
        return Obstacle(mesh.vertices + np.asarray(centre, float), mesh.faces)

    @staticmethod
    def sphere(centre: ArrayLike, radius: float) -> "Obstacle":
        """A polyhedron that encloses the sphere, and is at most half a percent larger."""
        import trimesh

        mesh = trimesh.creation.icosphere(3)
        inner = (mesh.face_normals * mesh.triangles[:, 0]).sum(1).min()
        return Obstacle(mesh.vertices * abs(radius) / inner + np.asarray(centre, float), mesh.faces)

    def holds(self, point: NDArray) -> bool:
        """Whether a point (3,) is enclosed."""
        return bool(encloses(self.vertices, self.faces, np.asarray(point)[None])[0])


def among(body: Body, obstacles: Sequence[Obstacle], crease: float) -> tuple[Body, Articulation]:
    """The body with obstacles, given in its upright frame, attached to its root."""
    alone, own = articulation_of(body, crease), len(body.template)
    if not obstacles:
        return body, alone
    sizes = [len(obstacle.vertices) for obstacle in obstacles]
    if (added := sum(sizes)) > MAX_VERTICES:
        raise InputError(
            f"the obstacles have {added:,} vertices, over the limit of {MAX_VERTICES:,}; crop or simplify them"
        )
    firsts = own + np.cumsum([0, *sizes[:-1]])
    weights = np.pad(body.weights, ((0, added), (0, 0)))
    weights[own:, 0] = 1
    both = replace(
        body,
        template=np.concatenate([body.template, *(obstacle.vertices for obstacle in obstacles)]),
        faces=np.concatenate([body.faces, *(o.faces + first for o, first in zip(obstacles, firsts, strict=True))]),
        shapedirs=np.pad(body.shapedirs, ((0, added), (0, 0), (0, 0))),
        posedirs=np.pad(body.posedirs, ((0, added), (0, 0), (0, 0))),
        joint_regressor=np.pad(body.joint_regressor, ((0, 0), (0, added))),
        weights=weights,
    )
    near = np.pad(near_vertices(body, crease), ((0, added), (0, (own + added + 7) // 8 - (own + 7) // 8)))
    near[own:] = np.packbits(np.arange(own + added) >= own, bitorder="little")  # obstacles may cross each other
    return both, replace(alone, collider=Collider(rig_of(both), build_surface(both, near)))
