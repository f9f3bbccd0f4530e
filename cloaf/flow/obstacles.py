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
        vertices = np.array(self.vertices, np.float64)
        faces = np.array(self.faces, np.int64)
        has_triangles = vertices.shape[1:] == faces.shape[1:] == (3,) and len(faces) > 0
        if not (has_triangles and np.isfinite(vertices).all() and 0 <= faces.min() <= faces.max() < len(vertices)):
            raise InputError(
                f"an obstacle has vertices {vertices.shape} and faces {faces.shape}; give (V, 3) and (F, 3)"
            )
        object.__setattr__(self, "vertices", vertices)
        object.__setattr__(self, "faces", faces)

    @staticmethod
    def box(centre: ArrayLike, size: ArrayLike) -> "Obstacle":
        """Return an axis-aligned box with these three side lengths, in metres."""
        import trimesh

        sides = np.broadcast_to(np.asarray(size, float), 3)
        mesh = trimesh.creation.box(np.abs(sides))
        return Obstacle(mesh.vertices + np.asarray(centre, float), mesh.faces)

    @staticmethod
    def sphere(centre: ArrayLike, radius: float) -> "Obstacle":
        """Return a polyhedron that encloses the sphere, and is at most half a percent larger."""
        import trimesh

        mesh = trimesh.creation.icosphere(subdivisions=3)
        face_distances = (mesh.face_normals * mesh.triangles[:, 0]).sum(axis=1)
        vertices = mesh.vertices * abs(radius) / face_distances.min()
        return Obstacle(vertices + np.asarray(centre, float), mesh.faces)

    def holds(self, point: NDArray) -> bool:
        """Return whether a point (3,) is enclosed."""
        return bool(encloses(self.vertices, self.faces, np.asarray(point)[None])[0])


def attach_obstacles(body: Body, obstacles: Sequence[Obstacle], crease: float) -> tuple[Body, Articulation]:
    """Return the body with obstacles fixed to its root, and its articulation. They are given in the root's axes."""
    articulation = articulation_of(body, crease)
    if not obstacles:
        return body, articulation
    num_added = sum(len(obstacle.vertices) for obstacle in obstacles)
    if num_added > MAX_VERTICES:
        raise InputError(
            f"the obstacles have {num_added:,} vertices, over the limit of {MAX_VERTICES:,}; crop or simplify them"
        )
    joined = _joined_body(body, obstacles, num_added)
    surface = build_surface(joined, _exempt_pairs(body, crease, num_added))
    return joined, replace(articulation, collider=Collider(rig_of(joined), surface))


def _joined_body(body: Body, obstacles: Sequence[Obstacle], num_added: int) -> Body:
    """Return a body whose mesh goes on into the obstacles. They follow the root, and have no blend shapes."""
    vertices = [body.template]
    faces = [body.faces]
    for obstacle in obstacles:
        first_vertex = sum(len(part) for part in vertices)
        faces.append(obstacle.faces + first_vertex)
        vertices.append(obstacle.vertices)
    weights = np.pad(body.weights, ((0, num_added), (0, 0)))
    weights[len(body.template) :, 0] = 1
    return replace(
        body,
        template=np.concatenate(vertices),
        faces=np.concatenate(faces),
        shapedirs=np.pad(body.shapedirs, ((0, num_added), (0, 0), (0, 0))),
        posedirs=np.pad(body.posedirs, ((0, num_added), (0, 0), (0, 0))),
        joint_regressor=np.pad(body.joint_regressor, ((0, 0), (0, num_added))),
        weights=weights,
    )


def _exempt_pairs(body: Body, crease: float, num_added: int) -> NDArray[np.uint8]:
    """Return, as a row of bits for each vertex, those that it may meet: a crease's, and obstacles' among themselves."""
    num_body_vertices = len(body.template)
    is_obstacle = np.arange(num_body_vertices + num_added) >= num_body_vertices
    obstacle_bits = np.packbits(is_obstacle, bitorder="little")
    in_creases = near_vertices(body, crease)
    exempt = np.pad(in_creases, ((0, num_added), (0, len(obstacle_bits) - in_creases.shape[1])))
    exempt[is_obstacle] = obstacle_bits
    return exempt
