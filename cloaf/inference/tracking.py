"""Following people through a video."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from cloaf.inference.people import DetectedPerson, Finder, Window

SEARCH_SECONDS = 0.6
"""Between searches for people who have just come in; a third of that while someone is lost."""
MEMORY_SECONDS = 1.5
"""Someone who is lost for less than this keeps their track."""
COAST_SECONDS = 0.6
"""For so long they are expected to go on as they went."""
MOST_COST = 1.0
_CLOTHES = np.array([(5, 12), (6, 11), (5, 11), (6, 12), (11, 13), (12, 14), (5, 7), (6, 8), (13, 15), (14, 16)])
"""Pairs of keypoints between which colours are taken."""


def _colours(image: NDArray, person: DetectedPerson) -> NDArray:
    """(10, 3) in Lab, along the trunk and the limbs; NaN where they are not seen."""
    assert person.keypoints is not None
    ends = person.keypoints[_CLOTHES]
    x, y = np.einsum("sk,pkc->cps", np.linspace([0.8, 0.2], [0.2, 0.8], 7), ends[..., :2]).round().astype(int)
    pixels = image[y.clip(0, image.shape[0] - 1), x.clip(0, image.shape[1] - 1)]
    return np.where(
        ends[..., 2].min(1, keepdims=True) > 0.3, np.median(cv2.cvtColor(pixels, cv2.COLOR_RGB2LAB), 1), np.nan
    )


@dataclass
class _Track:
    person: DetectedPerson
    time: float
    colours: NDArray
    velocity: NDArray

    def shift(self, time: float) -> NDArray:
        return np.r_[self.velocity * min(time - self.time, COAST_SECONDS), 0]

    def cost(self, person: DetectedPerson, colours: NDArray, time: float) -> float:
        """About one for someone who is too far from where this person is expected, or dressed too unlike them."""
        box = self.person.box + self.shift(time)
        astray = np.abs(person.box - box) @ [1, 1, 0.4] / box[2] / (0.6 + time - self.time)
        unlike = np.linalg.norm((colours - self.colours) * [0.5, 1, 1], axis=1)
        return float(astray + (np.nanmedian(unlike) / 50 if np.isfinite(unlike).any() else 0))

    def update(self, person: DetectedPerson, colours: NDArray, time: float) -> None:
        share = 1 - np.exp(-(time - self.time) / 0.25)
        self.velocity += share * ((person.box - self.person.box)[:2] / max(time - self.time, 1e-3) - self.velocity)
        blended = self.colours + share / 4 * (colours - self.colours)
        self.person = person
        self.time = time
        self.colours = np.where(np.isfinite(blended), blended, np.fmin(self.colours, colours))


class Tracker:
    """Give it frames in order, each with its number and its time in seconds."""

    def __init__(self) -> None:
        self.tracks: dict[int, _Track] = {}
        self.count, self.searched = 0, -np.inf

    def detect(self, finder: Finder, image: NDArray, frame: int, time: float) -> list[DetectedPerson]:
        """Each person is looked for where they are expected. Who is who is settled afterwards, by place and clothes."""
        expected = [
            track for track in self.tracks.values() if track.person.following and time - track.time < COAST_SECONDS
        ]
        windows = [
            Window(window.box + track.shift(time), window.angle)
            for track in expected
            if (window := track.person.following)
        ]
        people: list[DetectedPerson] = []
        for person in sorted(filter(None, finder.follow(image, windows)), key=lambda person: -person.confidence):
            people += [] if any(person.repeats(other) for other in people) else [person]
        followed = len(people)
        if time - self.searched >= SEARCH_SECONDS / (3 if followed < len(self.tracks) else 1):
            people += finder.find(image, people, thorough=not self.tracks)
            self.searched = time
        return self.link(people, frame, time, image, followed)

    def link(
        self, people: list[DetectedPerson], frame: int, time: float, image: NDArray, followed: int = 0
    ) -> list[DetectedPerson]:
        """Give people their tracks. The first `followed` were only looked for, so they start no new one."""
        self.tracks = {number: track for number, track in self.tracks.items() if time - track.time <= MEMORY_SECONDS}
        numbers, colours = list(self.tracks), [_colours(image, person) for person in people]
        costs = [
            [self.tracks[number].cost(person, own, time) for number in numbers]
            for person, own in zip(people, colours, strict=True)
        ]
        table = np.minimum(np.reshape(costs, (len(people), len(numbers))), MOST_COST)
        matched = {
            row: numbers[column]
            for row, column in zip(*linear_sum_assignment(table), strict=True)
            if table[row, column] < MOST_COST
        }
        for row, (person, own) in enumerate(zip(people, colours, strict=True)):
            person.track, person.frame = matched.get(row, self.count if row >= followed else -1), frame
            if row in matched:
                self.tracks[person.track].update(person, own, time)
            elif row >= followed:
                self.tracks[self.count], self.count = _Track(person, time, own, np.zeros(2)), self.count + 1
        return [person for person in people if person.track >= 0]
