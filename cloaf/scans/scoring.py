"""A learned body, and the bare mesh beside it, against a subject's scans."""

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
from cloaf.occupancy.scoring import Inside, OuterSurface, averaged, overlap, probes_about, surface_scores
from cloaf.scans.folders import Frame, Person
from cloaf.scans.samples import checked_scan, each_scan

PROBES = 10_000
HAND_MARGIN_M = 0.01
VOXEL_M = 0.006


def _overlaps(scan: Geometry, bare: Geometry, regions: NDArray, candidates: dict[str, Inside]) -> dict[str, dict]:
    rng = np.random.default_rng(0)
    probes = probes_about(scan.vertices, scan.faces, PROBES, rng)
    hands = (bare.vertices[regions == hand] for hand in HANDS)
    boxes = [rng.uniform(v.min(0) - HAND_MARGIN_M, v.max(0) + HAND_MARGIN_M, (PROBES // 4, 3)) for v in hands]
    around = np.concatenate(boxes)  # a hand's box may hold some of a thigh, which would flatter it
    probes["hands_iou"] = around[np.isin(regions[KDTree(bare.vertices).query(around)[1]], HANDS)]
    truth = {name: encloses(scan.vertices, scan.faces, points) for name, points in probes.items()}
    return {
        who: {name: overlap(truth[name], inside(points)) for name, points in probes.items()}
        for who, inside in candidates.items()
    }


def score_frame(model: ImplicitBody, person: Person, frame: Frame, surfaces: bool = True) -> dict[str, dict]:
    """Figures for `learned` and for `bare`. A point cloud has no inside, and so no IoU."""
    scan, bare, _ = checked_scan(person, frame)
    regions, (poses, betas) = regions_of_vertices(person.body), person.arguments(frame)
    poses = poses.to(next(model.parameters()))
    if isinstance(model, LearnedBody):
        betas = betas * (torch.arange(betas.shape[1]) >= person.body.num_shapes)

    def learned(points: NDArray) -> NDArray:
        with torch.no_grad():
            return (model.occupancy(torch.from_numpy(points)[None], poses, betas)[0] > 0.5).cpu().numpy()

    scores: dict[str, dict] = {"learned": {}, "bare": {}}
    if len(scan.faces):
        scores = _overlaps(scan, bare, regions, {"learned": learned, "bare": partial(encloses, *bare[:2])})
    if surfaces:
        rng = np.random.default_rng(0)
        tree = KDTree(bare.vertices)
        mesh = extract_mesh(model, poses[0], betas[0], voxel=VOXEL_M)
        true = OuterSurface(scan, rng)
        for who, shape in (("learned", Geometry(mesh.vertices.astype(np.float64), mesh.faces)), ("bare", bare)):
            found = OuterSurface(shape, rng)
            for part, where in (("", None), ("hands_", lambda at: np.isin(regions[tree.query(at)[1]], HANDS))):
                figures = zip(("chamfer_mm", "normal_consistency"), surface_scores(found, true, where), strict=True)
                scores[who] |= {part + name: value for name, value in figures if np.isfinite(value)}
    return scores


def score_people(model: ImplicitBody, people: list[Person], surfaces: bool = True) -> dict[str, Any]:
    """The means over all scans. A HIPNet stands for each subject in turn."""
    scores = []
    for person in people:
        own = model.as_subject(person.name) if isinstance(model, HipNet) else model
        scores += each_scan([person], f"score {person.name}", partial(score_frame, own, surfaces=surfaces))
    return {"frames": len(scores)} | {who: averaged([score[who] for score in scores]) for who in ("learned", "bare")}
