"""X-Avatar's part-aware sampling: points from a scan, with a fixed number for each region of the body.

Sampling by area alone would leave the hands and the face, which are small and detailed, with few points.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveFloat
from scipy.spatial import KDTree

from cloaf.body.regions import BODY, FACE, FEATURES, HANDS, regions_of_vertices
from cloaf.body.surfaces import Geometry, unit_vectors
from cloaf.collision.inside import encloses
from cloaf.errors import InputError
from cloaf.scans.people import Frame, Person
from cloaf.scans.samples import HIDDEN, ScanStream, Shot
from cloaf.settings import Settings

MISSING = -1
"""Fills the colour or the normal of a point that has none."""


class Points(Settings):
    """How many points to draw from each frame."""

    body: int = Field(default=2000, ge=1, le=1_000_000)
    face: int = Field(default=1000, ge=0, le=1_000_000)
    features: int = Field(default=1000, ge=0, le=1_000_000)
    """These points lie round the eyes and the mouth."""
    hand: int = Field(default=750, ge=0, le=1_000_000)
    uniform: int = Field(default=200, ge=1, le=1_000_000)
    cube: PositiveFloat = 1.8
    """Half the side of the cube that the uniform points are in, in metres."""
    noise: PositiveFloat = 0.01
    """The deviation of the points about the surface, in metres."""
    loose_noise: NonNegativeFloat = 0.0
    """Not in the paper: the deviation is at least this many times the surface's distance from the bare body.

    Points that hug a swinging skirt would leave it hollow, and say nothing of where it usually is.
    """

    def by_region(self) -> dict[int, int]:
        """Return the number of points for each region of `body.regions`."""
        return {BODY: self.body, FACE: self.face, FEATURES: self.features, **dict.fromkeys(HANDS, self.hand)}


class PartSamples(ScanStream):
    """Gives `points` with their `regions`, and the `normals` and `colors` of the surface that they were drawn from.

    For `occupancy` the points are scattered about the surface, uniform ones follow them, and each is labelled `inside`
    or not. With `trust_hands` too, the hands come from the registration, because a scanner joins the fingers.

    Attributes:
        clothing: (V,) how far any scan stands off each vertex of the bare body, in metres.
    """

    def __init__(
        self, person: Person, counts: Points, seed: int, *, occupancy: bool, trust_hands: bool, keep: bool
    ) -> None:
        self.counts = counts
        self.occupancy = occupancy
        self.trust_hands = trust_hands
        self.clothing = np.zeros(len(person.body.template))
        super().__init__([person], seed, keep)

    def label(self, person: Person, frame: Frame, scan: Geometry, bare: Geometry) -> NDArray:
        """Return the region (V,) of each vertex of a scan, which is that of the bare body's nearest vertex."""
        if self.occupancy and not len(scan.faces):
            raise InputError(f"{frame.path}: is a point cloud, which has no inside; pass `--model.field distance`")
        distances, nearest = KDTree(bare.vertices).query(scan.vertices)
        np.maximum.at(self.clothing, nearest, distances)
        return regions_of_vertices(person.body)[nearest]

    def draw(self, shot: Shot, rng: np.random.Generator) -> dict[str, Any]:
        """Return the arrays of one sample, by name. Points are in metres."""
        scan = shot.scan()
        bare = shot.person.registration(shot.frame) if self.occupancy and self.trust_hands else None
        parts = []
        for region, count in self.counts.by_region().items():
            if bare is not None and region in HANDS:
                part = _draw_region(bare, regions_of_vertices(shot.person.body), region, count, rng)
                _copy_nearest_colors(part, scan, shot.labels == region)
            else:
                part = _draw_region(scan, shot.labels, region, count, rng)
            parts.append(part)
        if not self.occupancy:
            return _concatenate(parts)
        surface = _concatenate(parts)
        deviations = np.full(len(surface["points"]), self.counts.noise)
        if self.counts.loose_noise:
            skin = shot.person.registration(shot.frame) if bare is None else bare
            gaps, _ = KDTree(skin.vertices, balanced_tree=False).query(surface["points"])
            # Hands wear nothing. Their gap is an error of the pose, and so wide a scatter would miss their fingers.
            gaps[np.isin(surface["regions"], HANDS)] = 0
            deviations = np.maximum(deviations, self.counts.loose_noise * gaps)
        surface["points"] = rng.normal(surface["points"], deviations[:, None])
        return self._add_uniform_and_label(surface, scan, bare, rng)

    def _add_uniform_and_label(
        self, surface: dict[str, NDArray], scan: Geometry, bare: Geometry | None, rng: np.random.Generator
    ) -> dict[str, NDArray]:
        """Return a sample with uniform points after those about the surface, and `inside` for all."""
        count = self.counts.uniform
        uniform = {
            "points": scan.vertices.mean(axis=0) + rng.uniform(-1, 1, (count, 3)) * self.counts.cube,
            "normals": np.full((count, 3), MISSING),
            "colors": np.full((count, 3), MISSING),
            "regions": np.full(count, BODY),
        }
        sample = _concatenate([surface, uniform])

        inside = encloses(scan.vertices, scan.faces, sample["points"])
        is_hand = np.isin(sample["regions"], HANDS)
        if bare is not None and is_hand.any():
            inside[is_hand] = encloses(bare.vertices, bare.faces, sample["points"][is_hand])
        return sample | {"inside": inside}


def _draw_region(
    surface: Geometry, regions: NDArray, region: int, count: int, rng: np.random.Generator
) -> dict[str, NDArray]:
    """Return the arrays of `count` points on one region of a surface, given the regions (V,) of its vertices."""
    spots = surface.sample_points(count, rng, regions == region)
    if spots is None:  # One view may not show a region at all, and every sample must have the same size.
        spots = surface.sample_points(count, rng, regions != HIDDEN)
    assert spots is not None and surface.normals is not None
    return {
        "points": spots.of(surface.vertices),
        "normals": unit_vectors(spots.of(surface.normals)),
        "colors": np.full((count, 3), MISSING, float) if surface.colors is None else spots.of(surface.colors),
        "regions": regions[spots.corners[:, 0]].astype(np.int64),
    }


def _copy_nearest_colors(part: dict[str, NDArray], scan: Geometry, among: NDArray[np.bool_]) -> None:
    """Give a part's points the colours of the scan's nearest vertices within a mask (V,), if there are any."""
    if scan.colors is not None and among.any():
        _, nearest = KDTree(scan.vertices[among]).query(part["points"])
        part["colors"] = scan.colors[among][nearest]


def _concatenate(parts: list[dict[str, NDArray]]) -> dict[str, NDArray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
