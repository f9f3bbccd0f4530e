"""Finding people and their keypoints with the shipped networks.

A detector proposes places. The photo regressor's keypoint network then looks at each from a few sides, turned so that
the person stands upright and mirrored, and the looks vote.
"""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.skeleton import MIRRORED_KEYPOINTS
from cloaf.datasets.crops import View, crop
from cloaf.datasets.records import aspect_of, box_around
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.hps.models.photo import PhotoRegressor
from cloaf.hps.regressor import unit_range
from cloaf.inference.detector import Detector, Proposal, quickest_dtype
from cloaf.inference.people import POINTS, DetectedPerson, Window, to_image
from cloaf.io.bodies import open_body

REGRESSOR = "photo"
SIDES = ([1, 2, 3, 4], [5, 6, 7, 8, 9, 10], [11, 12, 13, 14, 15, 16])
"""Keypoints whose left and right are mistaken together."""
AGREE = 0.04
"""Of the box's side: looks this close vote for the same place."""
PLAIN = 0.55
"""With a mean confidence under this, other turns of the crop are tried."""
PRESENT = 0.55
"""The confidence at which someone is taken to be there; `STILL_PRESENT` if they were a moment ago."""
STILL_PRESENT = 0.3
SURE_PROPOSAL = 0.3
FAINT_PROPOSALS = 3
SMALLEST_PIXELS = 24
BATCH = 8


def _upright(look: NDArray) -> float:
    """The turn that puts a look's head up."""
    weights = look[:, 3] + 1e-3
    above, below = (np.average(look[some, :2], 0, weights[some]) for some in ([0, 5, 6], [11, 12]))
    return Window.around(below, above).angle if min(look[5:7, 3].max(), look[11:13, 3].max()) > 0.2 else 0.0


def _quality(look: NDArray) -> float:
    """Of the better two thirds of the limbs' keypoints, since the others may be out of view."""
    return float(np.sort(look[5:, 3])[4:].mean())


def _voted(looks: NDArray, side: float) -> NDArray:
    """One look (17, 5) from several (K, 17, 5)."""
    looks, trust = looks.copy(), np.array([_quality(look) for look in looks]) ** 4 + 1e-9
    best, twins = looks[trust.argmax()].copy(), np.array(MIRRORED_KEYPOINTS)
    for some in SIDES:
        as_is, crossed = (
            np.linalg.norm(looks[:, order, :2] - best[some, :2], axis=2) @ best[some, 3]
            for order in (some, twins[some])
        )
        swapped = crossed < 0.7 * as_is
        swapped = ~swapped if trust[swapped].sum() > trust[~swapped].sum() else swapped
        looks[np.ix_(swapped, some)] = looks[np.ix_(swapped, twins[some])]
    weights = trust[:, None] * (looks[..., 3] + 1e-3) ** 2
    agreeing = np.exp(-np.square(looks[:, None, :, :2] - looks[:, :, :2]).sum(3) / (2 * (AGREE * side) ** 2)) * weights
    shares = agreeing[agreeing.sum(1).argmax(0), :, np.arange(17)].T
    result = np.einsum("kp,kpc->pc", shares / shares.sum(0), looks)
    result[:, 3:] *= 0.6 + 0.4 * (shares.sum(0) / weights.sum(0))[:, None]
    return result


class PhotoFinder:
    def __init__(self, device: torch.device) -> None:
        network = build_model(ModelSettings(checkpoint=Path(REGRESSOR)), Body.of(open_body("smpl"))).network
        assert isinstance(network, PhotoRegressor)
        self.network, self.device = network.eval().requires_grad_(False).to(device), device
        self.dtype = quickest_dtype(device)
        self.network.backbone.to(self.dtype, memory_format=torch.channels_last)  # type: ignore[call-overload]

    @cached_property
    def detector(self) -> Detector:
        return Detector(self.device)

    @torch.no_grad()
    def _looks(self, image: NDArray, views: Sequence[tuple[NDArray, float, bool]]) -> NDArray:
        """For boxes, turns and mirrorings: (K, 17, 5) x, y and depth in pixels, a confidence, and MoveNet's own
        score."""
        found = []
        for at in range(0, len(views), BATCH):
            some = [(box, View(flip=flip, angle=angle)) for box, angle, flip in views[at : at + BATCH]]
            crops = torch.stack([crop(image, box, self.network.image_size, view) for box, view in some]).to(self.device)
            maps = self.network.backbone(unit_range(crops).to(self.dtype))
            looks = torch.cat([self.network.refiner(maps).keypoints, maps.keypoints[..., 2:]], 2).cpu().double().numpy()
            for look, (box, view) in zip(looks, some, strict=True):
                look[:, :2], look[:, 2] = to_image(look[:, :2], box, view), look[:, 2] * box[2] / 2
                found.append(look[MIRRORED_KEYPOINTS] if view.flip else look)
        return np.array(found).reshape(-1, 17, 5)

    def _person(self, image: NDArray, look: NDArray) -> DetectedPerson:
        inside = ((look[:, :2] > 0) & (look[:, :2] < image.shape[1::-1])).all(1)
        keypoints = np.pad(np.c_[look[:, :2], look[:, 3] * np.where(inside, 1, 0.3)], ((0, POINTS - 17), (0, 0)))
        face, shoulders = look[:5, :2].mean(0), look[5:7, :2].mean(0)
        outline = np.r_[
            look[keypoints[:17, 2] >= min(0.25, np.sort(keypoints[:17, 2])[-6]), :2], [face + 0.7 * (face - shoulders)]
        ]
        box = box_around(outline)
        box[2] = max(1.05 * box[2], 8)
        confidence = float(np.sort(look[:, 4] * inside)[-10:].mean())
        return DetectedPerson(
            box,
            keypoints,
            None,
            confidence,
            aspect=aspect_of(outline),
            depths=look[:, 2],
            following=Window(box, _upright(look)),
        )

    def _studied(self, image: NDArray, box: NDArray, first: NDArray) -> DetectedPerson:
        looks = first[None]
        if _quality(first) < PLAIN:
            looks = np.r_[looks, self._looks(image, [(box, k * np.pi / 2, k == 2) for k in (1, 2, 3)])]
        angle = _upright(max(looks, key=_quality))
        views = [(box, angle, True), (box * [1, 1, 1.1], angle, False)] if abs(angle) > 0.5 else [(box, 0.0, True)]
        return self._person(image, _voted(np.r_[looks, self._looks(image, views)], box[2]))

    def in_box(self, image: NDArray, box: NDArray) -> DetectedPerson:
        return self._studied(image, box, self._looks(image, [(box, 0.0, False)])[0])

    def follow(self, image: NDArray, windows: Sequence[Window]) -> list[DetectedPerson | None]:
        looks = self._looks(image, [(box, angle * (abs(angle) > 0.5), False) for box, angle in windows])
        return [person if (person := self._person(image, look)).confidence > STILL_PRESENT else None for look in looks]

    def _confirm(self, image: NDArray, proposals: list[Proposal], people: list[DetectedPerson], thorough: bool) -> None:
        """Add to `people` those who are at the proposed places."""
        faint = 0
        for score, box, points in sorted(proposals, key=lambda proposal: -proposal.score):
            rough = DetectedPerson(box, np.c_[points, np.ones(17)])
            if box[2] < SMALLEST_PIXELS or any(rough.repeats(other) or _same_box(box, other.box) for other in people):
                continue
            if (faint := faint + (score < SURE_PROPOSAL)) > FAINT_PROPOSALS * thorough:
                break
            first = self._looks(image, [(box, 0.0, False)])[0]
            person = self._person(image, first)
            if person.confidence < 0.45 * PRESENT or any(person.repeats(other) for other in people):
                continue
            if thorough:
                box = person.box if _same_box(person.box, box, 3) else box
                person = self._studied(image, box, first)
            person.confidence = (2 * person.confidence + min(score + 0.15, 1)) / 3
            if person.confidence > PRESENT and not any(person.repeats(other) for other in people):
                people.append(person)

    @torch.no_grad()
    def find(self, image: NDArray, known: Sequence[DetectedPerson] = (), thorough: bool = True) -> list[DetectedPerson]:
        people = list(known)
        proposals = self.detector.look(image)
        if thorough and max((proposal.score for proposal in proposals), default=0) < 0.45:  # perhaps nobody is upright
            proposals += [proposal for turns in (1, 2, 3) for proposal in self.detector.look(image, 256, turns)]
        self._confirm(image, proposals, people, thorough)
        small = [*self.detector.finer(image), *(self.detector.closer(image) if thorough else ())]
        self._confirm(image, [proposal for proposal in small if proposal.score > SURE_PROPOSAL], people, thorough)
        return sorted(people[len(known) :], key=lambda person: -person.box[2])


def _same_box(one: NDArray, other: NDArray, leeway: float = 1) -> bool:
    return bool(np.abs(one - other) @ [1, 1, 0.3] < 0.1 * leeway * other[2])
