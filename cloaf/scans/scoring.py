"""Scoring a learned body against a subject's scans, with the bare mesh beside it as a baseline."""

from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cloaf.body.regions import HANDS, regions_of_vertices
from cloaf.body.surfaces import Geometry
from cloaf.collision.inside import encloses
from cloaf.occupancy.hipnet.network import HipNet
from cloaf.occupancy.interface import ImplicitBody
from cloaf.occupancy.learned import LearnedBody
from cloaf.occupancy.meshing import extract_mesh
from cloaf.occupancy.scoring import Inside, OuterSurface, iou_percent, mean_scores, sample_iou_points, surface_scores
from cloaf.scans.checks import map_scans, read_checked_scan
from cloaf.scans.people import Frame, Person

CANDIDATES = ("learned", "bare")
NUM_PROBES = 10_000
"""The points at which an IoU is estimated."""
NUM_PROBES_PER_HAND = 2_500
HAND_MARGIN_M = 0.01
VOXEL_M = 0.006

Scores = dict[str, dict]
"""Figures by their names, for each of `CANDIDATES`."""


def score_people(model: ImplicitBody, people: list[Person], surfaces: bool = True) -> dict[str, Any]:
    """Return the number of `frames`, and the means of `score_frame`. A HIPNet stands for each subject in turn."""
    scores = []
    for person in people:
        subject_model = model.as_subject(person.name) if isinstance(model, HipNet) else model
        scores += map_scans([person], f"score {person.name}", partial(score_frame, subject_model, surfaces=surfaces))
    means = {candidate: mean_scores([frame[candidate] for frame in scores]) for candidate in CANDIDATES}
    return {"frames": len(scores)} | means


def score_frame(model: ImplicitBody, person: Person, frame: Frame, surfaces: bool = True) -> Scores:
    """Return the IoUs with one scan and, with `surfaces`, the Chamfer distances and the normal consistencies."""
    scan, bare, _ = read_checked_scan(person, frame)
    hands = _Hands(bare, regions_of_vertices(person.body))
    poses, betas = person.arguments(frame)
    poses = poses.to(next(model.parameters()))
    if isinstance(model, LearnedBody):  # Its subject's shape is in its weights, so it takes only the expression.
        is_expression = torch.arange(betas.shape[1]) >= person.body.num_shapes
        betas = betas * is_expression

    @torch.no_grad()
    def inside_learned(points: NDArray) -> NDArray:
        occupancy = model.occupancy(torch.from_numpy(points)[None], poses, betas)[0]
        return (occupancy > 0.5).cpu().numpy()

    scores: Scores = {candidate: {} for candidate in CANDIDATES}
    if len(scan.faces):  # A point cloud has no inside, and so no IoU.
        inside_bare = partial(encloses, bare.vertices, bare.faces)
        scores = _ious(scan, hands, {"learned": inside_learned, "bare": inside_bare})
    if surfaces:
        mesh = extract_mesh(model, poses[0], betas[0], voxel=VOXEL_M)
        learned = Geometry(mesh.vertices.astype(np.float64), mesh.faces)
        for candidate, figures in _surface_figures(scan, hands, {"learned": learned, "bare": bare}).items():
            scores[candidate] |= figures
    return scores


class _Hands:
    """The space that belongs to the hands: wherever the bare body's nearest vertex is on one."""

    def __init__(self, bare: Geometry, regions: NDArray) -> None:
        self.vertices = bare.vertices
        self.regions = regions
        self.tree = KDTree(bare.vertices)

    def contain(self, points: NDArray) -> NDArray[np.bool_]:
        """Return a mask (P,) of the points (P, 3) that belong to a hand."""
        _, nearest = self.tree.query(points)
        return np.isin(self.regions[nearest], HANDS)

    def draw_probes(self, rng: np.random.Generator) -> NDArray:
        """Return uniform points (P, 3) in and around both hands."""
        in_boxes = []
        for hand in HANDS:
            vertices = self.vertices[self.regions == hand]
            low = vertices.min(axis=0) - HAND_MARGIN_M
            high = vertices.max(axis=0) + HAND_MARGIN_M
            in_boxes.append(rng.uniform(low, high, (NUM_PROBES_PER_HAND, 3)))
        points = np.concatenate(in_boxes)
        return points[self.contain(points)]  # A hand's box may hold some of a thigh, which would flatter its IoU.


def _ious(scan: Geometry, hands: _Hands, candidates: dict[str, Inside]) -> Scores:
    """Return each candidate's IoU with a scan, on each set of probes."""
    rng = np.random.default_rng(0)
    probes = sample_iou_points(scan.vertices, scan.faces, NUM_PROBES, rng)
    probes["hands_iou"] = hands.draw_probes(rng)
    truth = {name: encloses(scan.vertices, scan.faces, points) for name, points in probes.items()}
    scores = {}
    for candidate, inside in candidates.items():
        scores[candidate] = {name: iou_percent(truth[name], inside(points)) for name, points in probes.items()}
    return scores


def _surface_figures(scan: Geometry, hands: _Hands, meshes: dict[str, Geometry]) -> Scores:
    """Return each candidate's Chamfer distance in mm and normal consistency, for the whole body and for the hands."""
    rng = np.random.default_rng(0)
    truth = OuterSurface(scan, rng)
    scores = {}
    for candidate, mesh in meshes.items():
        surface = OuterSurface(mesh, rng)
        figures = {}
        figures["chamfer_mm"], figures["normal_consistency"] = surface_scores(surface, truth, None)
        figures["hands_chamfer_mm"], figures["hands_normal_consistency"] = surface_scores(surface, truth, hands.contain)
        # A scan may not show the hands at all.
        scores[candidate] = {name: value for name, value in figures.items() if np.isfinite(value)}
    return scores
