"""The points that X-Avatar learns from: drawn part by part from scans, and from the bare body to begin with."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat
from scipy.spatial import KDTree

from cloaf.body.regions import BODY, FACE, FEATURES, HANDS, regions_of_vertices
from cloaf.body.skeleton import star_pose
from cloaf.body.surfaces import Geometry, meshed, scatter, unit
from cloaf.collision.inside import encloses
from cloaf.errors import InputError
from cloaf.scans.folders import Frame, Person
from cloaf.scans.samples import HIDDEN, ScanStream, Shot
from cloaf.settings import Settings

AROUND_M = 0.35
SPARSE = 60


class Points(Settings):
    """How many from each frame."""

    body: int = Field(default=2000, ge=1, le=1_000_000)
    face: int = Field(default=1000, ge=0, le=1_000_000)
    features: int = Field(default=1000, ge=0, le=1_000_000)
    """Round the eyes and the mouth."""
    hand: int = Field(default=750, ge=0, le=1_000_000)
    uniform: int = Field(default=200, ge=1, le=1_000_000)
    cube: PositiveFloat = 1.8
    """Half the side of the cube that the uniform points are in, in metres."""
    noise: PositiveFloat = 0.01

    def by_region(self) -> dict[int, int]:
        return {BODY: self.body, FACE: self.face, FEATURES: self.features, **dict.fromkeys(HANDS, self.hand)}


class PartSamples(ScanStream):
    """`points` with their `regions`, and the `normals` and `colors` of the surface that they were drawn from.

    For occupancy they are scattered about it, the uniform ones come last, and each is labelled `inside` or not.
    """

    def __init__(
        self, person: Person, counts: Points, seed: int, *, occupancy: bool, trust_hands: bool, keep: bool
    ) -> None:
        self.counts, self.occupancy, self.trust_hands = counts, occupancy, trust_hands
        super().__init__([person], seed, keep)

    def label(self, person: Person, frame: Frame, scan: Geometry, bare: Geometry) -> NDArray:
        if self.occupancy and not len(scan.faces):
            raise InputError(f"{frame.path}: is a point cloud, which has no inside; pass `--model.field distance`")
        return regions_of_vertices(person.body)[KDTree(bare.vertices).query(scan.vertices)[1]]

    def draw(self, shot: Shot, rng: np.random.Generator) -> dict[str, Any]:
        scan, own = shot.scan(), regions_of_vertices(shot.person.body)
        # A scanner joins the fingers, so they are taken from the registration.
        bare = shot.person.registration(shot.frame) if self.occupancy and self.trust_hands else None
        columns = []
        for region, count in self.counts.by_region().items():
            source, labels = (bare, own) if bare and region in HANDS else (scan, shot.labels)
            spots = source.spots(count, rng, labels == region) or source.spots(count, rng, labels != HIDDEN)
            assert spots is not None and source.normals is not None
            points, colors = spots.of(source.vertices), np.full((count, 3), -1.0)
            if scan.colors is not None and source is scan:
                colors = spots.of(scan.colors)
            elif scan.colors is not None and (hand := np.flatnonzero(shot.labels == region)).size:
                colors = scan.colors[hand[KDTree(scan.vertices[hand]).query(points)[1]]]
            columns.append((points, unit(spots.of(source.normals)), colors, labels[spots.corners[:, 0]]))
        points, normals, colors, regions = map(np.concatenate, zip(*columns, strict=True))
        drawn = {"points": points, "normals": normals, "colors": colors, "regions": regions.astype(np.int64)}
        if not self.occupancy:
            return drawn
        anywhere = scan.vertices.mean(0) + rng.uniform(-1, 1, (self.counts.uniform, 3)) * self.counts.cube
        points = np.r_[points + rng.normal(0, self.counts.noise, points.shape), anywhere]
        drawn = {key: np.concatenate([v, np.full((len(anywhere), *v.shape[1:]), -1)]) for key, v in drawn.items()}
        drawn["regions"] = drawn["regions"].clip(BODY)
        inside = encloses(scan.vertices, scan.faces, points)
        if bare and (hands := np.isin(drawn["regions"], HANDS)).any():
            inside[hands] = encloses(bare.vertices, bare.faces, points[hands])
        return drawn | {"points": points, "inside": inside}


class BareBody:
    """The subject's body model in the canonical pose: points about it, their signed distances and skinning weights."""

    def __init__(self, person: Person, count: int) -> None:
        body, rng = person.body, np.random.default_rng(0)
        mesh = meshed(
            body.pose(torch.from_numpy(star_pose(body.num_joints)), person.shape).vertices[0].numpy(), body.faces
        )
        self.vertices, self.weights = torch.from_numpy(mesh.vertices).float(), torch.from_numpy(body.weights).float()
        self.hands_and_face = torch.from_numpy(np.flatnonzero(regions_of_vertices(body) != BODY))

        # Near the skin by area, and by face too, since fingers have many faces and little area; and all around.
        dense = scatter(mesh.vertices, mesh.faces, 200_000, rng)
        skin, fine = dense.of(mesh.vertices), mesh.faces[rng.integers(len(mesh.faces), size=count // 4)]
        near = np.r_[skin[rng.integers(len(skin), size=count // 2)], mesh.vertices[fine].mean(1)]
        near += rng.normal(size=near.shape) * rng.choice([0.004, 0.01, 0.06], (len(near), 1))
        around = rng.uniform(skin.min(0) - AROUND_M, skin.max(0) + AROUND_M, (count - len(near), 3))
        points = np.r_[near, around]
        distances, nearest = KDTree(skin[::SPARSE]).query(points)  # a dense tree is slow for distant points
        close, nearest = distances < 0.03, SPARSE * nearest
        distances[close], nearest[close] = KDTree(skin).query(points[close])
        normals = unit(dense.of(np.asarray(mesh.normals)))[nearest]
        distances = np.where(distances < 0.01, np.abs(((points - skin[nearest]) * normals).sum(1)), distances)
        signs = np.where(encloses(mesh.vertices, mesh.faces, points), -1, 1)
        self.points, self.distances = torch.from_numpy(points).float(), torch.from_numpy(signs * distances).float()
        self.nearest = torch.from_numpy(dense.nearest_corners()[nearest])
