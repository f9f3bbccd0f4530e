"""Finding people and their keypoints with the shipped networks.

A detector proposes boxes. The photo regressor's keypoint network then confirms each, with test-time augmentation: it
sees the crop as it is, mirrored, and rotated so that the person stands upright. `voting` merges its predictions, and
defines their columns.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.skeleton import MIRRORED_KEYPOINTS, NUM_KEYPOINTS
from cloaf.datasets.boxes import aspect_of, box_around
from cloaf.datasets.crops import View, crop
from cloaf.hps.checkpoints import photo_without_backbone
from cloaf.hps.models.movenet import IMAGE_SIZE, MoveNet
from cloaf.inference.detections import WEIGHT_FLOOR, DetectedPerson, largest_first
from cloaf.inference.detector import Detector, Proposal
from cloaf.inference.landmarks import FACE, HIPS, NOSE, SHOULDERS, pad_landmarks
from cloaf.inference.runtime import convolutions_of
from cloaf.inference.voting import BACKBONE_SCORE, CONFIDENCE, XY, quality, vote
from cloaf.inference.windows import MIN_SIDE_PIXELS, WIDER, Window, box_distance, is_in_image, to_image
from cloaf.io.bodies import open_body

BATCH = 8

# Proposals, by the detector's score.
STRONG_SCORE = 0.3
"""Only proposals above this are looked at."""
SCORE_OFFSET = 0.15
"""Added to the detector's score, to bring it to the scale of the keypoint network's confidence."""
MIN_BOX_PIXELS = 24
SAME_BOX_DISTANCE = 0.1
"""In sides of the box."""
SIMILAR_BOX_DISTANCE = 0.3
REPEATED_BOX_DISTANCE = 0.15
CLEAR_SCORE_GAIN = 0.1
"""A box that has been looked at is tried again only with a score that is this much higher."""

# People, by their confidence.
MIN_CONFIDENCE = 0.55
SUBJECT_CONFIDENCE = 0.7
SUBJECT_SIDE = 0.45
"""In the image's longer sides. If nobody is so large and so clear, its subject may be upside down or lying."""
MIN_FIRST_CONFIDENCE = 0.25
"""Of a proposal's first crop. Below it, no further crop is worth the time."""
MAX_VOTING_GAIN = 0.25
"""Further crops seldom add more than this to the confidence of the first."""
MIN_TRACKED_CONFIDENCE = 0.3
"""Of someone who was there a moment ago."""
NUM_SCORED_KEYPOINTS = 10
"""A person's confidence is the mean of their best keypoints' scores, since some are always hidden."""

# Crops.
CLEAR_QUALITY = 0.55
"""Under this `quality`, the crop is tried at every quarter turn."""
MIN_TILT_RAD = 0.5
"""A person who leans less than this is cropped without a rotation."""
MIN_TRUNK_CONFIDENCE = 0.2

# The box around a prediction.
OUTSIDE_IMAGE_FACTOR = 0.3
"""On the confidence of a keypoint that lies outside the image."""
MIN_BOX_KEYPOINT_CONFIDENCE = 0.25
MIN_BOX_KEYPOINTS = 6
CROWN_HEIGHT = 0.7
"""How far the top of the head is above the face, as a share of the face's height above the shoulders."""
BOX_GROWTH = 1.05


class _Look(NamedTuple):
    """What the keypoint network makes of one crop, or of several that have voted."""

    prediction: NDArray
    """(17, 4) in the image's pixels."""
    appearance: NDArray | None
    """(A,) as in `Detection`. A mirrored crop has none, since its cues are those of the mirrored person."""


class PhotoFinder:
    """The default `Finder`."""

    def __init__(self, device: torch.device) -> None:
        # The weights belong to the open body. Only keypoints and rotations are used, which suit any other too.
        self.network = photo_without_backbone(Body.of(open_body("smpl"))).requires_grad_(False).to(device)
        self.device = device
        self.convolve = convolutions_of(MoveNet, device)

    @cached_property
    def detector(self) -> Detector:
        """The detector, which is never loaded if the user gives the boxes."""
        return Detector(self.device)

    @torch.no_grad()
    def find(self, image: NDArray, known: Sequence[DetectedPerson] = (), thorough: bool = True) -> list[DetectedPerson]:
        """Return everyone but those `known`, largest first. A quick search has no turns, tiles or augmentation."""
        proposals = self.detector.propose(image)
        people = self._confirm_all(image, proposals, known, thorough)
        # The detector knows upright people best. It often finds the spectators, and misses the gymnast.
        if thorough and not any(_could_be_subject(person, image) for person in [*known, *people]):
            people += self._confirm_all(image, self.detector.propose_turned(image), [*known, *people], thorough)

        # Small people come last, so that a part of a large one is recognised as a duplicate.
        finer = self.detector.propose_finely(image)
        if thorough:
            finer += self.detector.propose_in_tiles(image, earlier=proposals + finer)
        people += self._confirm_all(image, _without_repeats(finer, proposals), [*known, *people], thorough)
        return largest_first(people)

    def in_box(self, image: NDArray, box: NDArray) -> DetectedPerson:
        """Return the person in a box, however low the confidence."""
        first = self._predict(image, [(box, View())])[0]
        return _person_from(self._predict_augmented(image, box, first), image)

    def follow(self, image: NDArray, windows: Sequence[Window]) -> list[DetectedPerson | None]:
        """Return the person in each window where someone is expected, or None, from one pass of the network."""
        crops = [(box, View(angle=angle if abs(angle) > MIN_TILT_RAD else 0.0)) for box, angle in windows]
        people = [_person_from(look, image) for look in self._predict(image, crops)]
        return [person if person.confidence > MIN_TRACKED_CONFIDENCE else None for person in people]

    def _confirm_all(
        self, image: NDArray, proposals: list[Proposal], known: Sequence[DetectedPerson], thorough: bool
    ) -> list[DetectedPerson]:
        """Return the distinct people at the proposals who are not `known`. The best proposals are tried first."""
        people = list(known)
        for proposal in sorted(proposals, key=lambda proposal: -proposal.score):
            if proposal.score < STRONG_SCORE or proposal.box[2] < MIN_BOX_PIXELS or _is_taken(proposal, people):
                continue
            person = self._confirm(image, proposal, people, thorough)
            if person is not None:
                people.append(person)
        return people[len(known) :]

    def _confirm(
        self, image: NDArray, proposal: Proposal, known: Sequence[DetectedPerson], thorough: bool
    ) -> DetectedPerson | None:
        """Return the person at a proposal, or None if nobody is there or they are `known`."""
        first = self._predict(image, [(proposal.box, View())])[0]
        person = _person_from(first, image)
        has_a_chance = _joint_confidence(person.confidence + MAX_VOTING_GAIN, proposal) > MIN_CONFIDENCE
        if person.confidence < MIN_FIRST_CONFIDENCE or not has_a_chance or person.is_among(known):
            return None
        if thorough:
            # The box around the keypoints is the better one, unless they have strayed from the proposal.
            is_similar = box_distance(person.box, proposal.box) < SIMILAR_BOX_DISTANCE * proposal.box[2]
            box = person.box if is_similar else proposal.box
            person = _person_from(self._predict_augmented(image, box, first), image)
        person.confidence = _joint_confidence(person.confidence, proposal)
        return person if person.confidence > MIN_CONFIDENCE and not person.is_among(known) else None

    def _predict_augmented(self, image: NDArray, box: NDArray, first: _Look) -> _Look:
        """Return the vote of a first look and of further crops of its box, with the best look's appearance."""
        looks = [first]
        if quality(first.prediction) < CLEAR_QUALITY:
            turned = [(box, View(angle=turns * np.pi / 2, flip=turns == 2)) for turns in (1, 2, 3)]
            looks += self._predict(image, turned)
        angle = _upright_angle(_best(looks).prediction)
        if abs(angle) > MIN_TILT_RAD:
            crops = [(box, View(angle=angle, flip=True)), (box * WIDER, View(angle=angle))]
        else:
            crops = [(box, View(flip=True))]
        looks += self._predict(image, crops)

        voted = vote(np.array([look.prediction for look in looks]), box[2])
        unmirrored = [look for look in looks if look.appearance is not None]
        return _Look(voted, _best(unmirrored).appearance)

    @torch.no_grad()
    def _predict(self, image: NDArray, crops: Sequence[tuple[NDArray, View]]) -> list[_Look]:
        """Return a look for each box and view."""
        looks = []
        for first in range(0, len(crops), BATCH):
            batch = crops[first : first + BATCH]
            pixels = [crop(image, box, IMAGE_SIZE, view).permute(1, 2, 0).numpy() for box, view in batch]
            maps = MoveNet.decode(*self.convolve(pixels))
            detection = self.network.refiner(maps)
            positions, _, confidences = detection.keypoints.split([2, 1, 1], dim=2)
            outputs = torch.cat([positions, confidences, maps.keypoints[..., 2:]], dim=2).cpu().double().numpy()
            appearances = detection.appearance.cpu().numpy()
            for prediction, appearance, (box, view) in zip(outputs, appearances, batch, strict=True):
                prediction[:, XY] = to_image(prediction[:, XY], box, view)
                if view.flip:
                    looks.append(_Look(prediction[MIRRORED_KEYPOINTS], appearance=None))
                else:
                    looks.append(_Look(prediction, appearance))
        return looks


def _best(looks: Sequence[_Look]) -> _Look:
    """Return the look of the highest `quality`."""
    return max(looks, key=lambda look: quality(look.prediction))


def _joint_confidence(keypoint_confidence: float, proposal: Proposal) -> float:
    """Return the confidence of the two networks together, in which the keypoint network counts double."""
    return (2 * keypoint_confidence + min(proposal.score + SCORE_OFFSET, 1)) / 3


def _without_repeats(proposals: list[Proposal], earlier: list[Proposal]) -> list[Proposal]:
    """Return the proposals that differ from the `earlier` ones and from each other, or that score clearly higher."""
    tried = [proposal for proposal in earlier if proposal.score >= STRONG_SCORE]
    kept: list[Proposal] = []
    for proposal in sorted(proposals, key=lambda proposal: -proposal.score):
        rivals = [other for other in tried + kept if proposal.score < other.score + CLEAR_SCORE_GAIN]
        if all(box_distance(proposal.box, other.box) >= REPEATED_BOX_DISTANCE * other.box[2] for other in rivals):
            kept.append(proposal)
    return kept


def _could_be_subject(person: DetectedPerson, image: NDArray) -> bool:
    """Return whether a person is large and clear enough to be whom the image is of."""
    return person.confidence > SUBJECT_CONFIDENCE and person.box[2] > SUBJECT_SIDE * max(image.shape[:2])


def _is_taken(proposal: Proposal, people: Sequence[DetectedPerson]) -> bool:
    """Return whether a proposal has the box or the keypoints of one of these people."""
    if any(box_distance(proposal.box, person.box) < SAME_BOX_DISTANCE * person.box[2] for person in people):
        return True
    keypoints = np.c_[proposal.keypoints, np.ones(NUM_KEYPOINTS)]
    return DetectedPerson(proposal.box, keypoints).is_among(people)


def _person_from(look: _Look, image: NDArray) -> DetectedPerson:
    """Return the person of a look, with a box around their keypoints."""
    prediction = look.prediction
    pixels = prediction[:, XY]
    in_image = is_in_image(pixels, image)
    confidences = prediction[:, CONFIDENCE] * np.where(in_image, 1, OUTSIDE_IMAGE_FACTOR)
    outline = _outline(pixels, confidences)
    box = box_around(outline)
    box[2] = max(BOX_GROWTH * box[2], MIN_SIDE_PIXELS)
    best_scores = np.sort(prediction[:, BACKBONE_SCORE] * in_image)[-NUM_SCORED_KEYPOINTS:]
    return DetectedPerson(
        box=box,
        keypoints=pad_landmarks(np.c_[pixels, confidences]),
        confidence=float(best_scores.mean()),
        aspect=aspect_of(outline),
        appearance=look.appearance,
        next_window=Window(box, _upright_angle(prediction)),
    )


def _outline(pixels: NDArray, confidences: NDArray) -> NDArray:
    """Return the pixels (P, 2) that a person's box must hold: the confident keypoints, and the top of the head."""
    # The threshold falls until enough keypoints pass it.
    threshold = min(MIN_BOX_KEYPOINT_CONFIDENCE, np.sort(confidences)[-MIN_BOX_KEYPOINTS])
    face = pixels[FACE].mean(axis=0)
    shoulders = pixels[SHOULDERS].mean(axis=0)
    crown = face + CROWN_HEIGHT * (face - shoulders)
    return np.vstack([pixels[confidences >= threshold], crown])


def _upright_angle(prediction: NDArray) -> float:
    """Return the angle in radians of the window in which a prediction's head is up, or 0 if its trunk is not seen."""
    confidences = prediction[:, CONFIDENCE]
    if min(confidences[SHOULDERS].max(), confidences[HIPS].max()) <= MIN_TRUNK_CONFIDENCE:
        return 0.0
    weights = confidences + WEIGHT_FLOOR
    upper = [NOSE, *SHOULDERS]
    above = np.average(prediction[upper, XY], axis=0, weights=weights[upper])
    hips = np.average(prediction[HIPS, XY], axis=0, weights=weights[HIPS])
    return Window.around(hips, above).angle
