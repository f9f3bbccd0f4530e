"""Following people through a video."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from cloaf.inference.blazepose import BlazePose, Landmarks, Window
from cloaf.inference.people import DetectedPerson

SEARCH_SECONDS = 0.5
"""Between searches for people who have just come in."""
MEMORY_SECONDS = 1.0
"""Someone who is lost for less than this keeps their track."""
STILL_PRESENT = 0.5


class Tracker:
    """Give it the frames in order."""

    def __init__(self, fps: float) -> None:
        self.fps, self.frame, self.tracks = fps, -1, 0
        self.last: dict[int, DetectedPerson] = {}
        self.windows: dict[int, Window] = {}

    def detect(self, finder: BlazePose, image: NDArray) -> list[DetectedPerson]:
        """Each person is looked for where they last were, oldest track first."""
        self.frame += 1
        people: list[Landmarks] = []
        for track in sorted(self.last):
            seen = finder.look(image, self.windows[track])
            if seen.person.confidence > STILL_PRESENT and not seen.repeats(people):
                seen.person.track = track
                people.append(seen)
        if self.frame % max(1, round(SEARCH_SECONDS * self.fps)) == 0:
            new = finder.find(image, people)
            self._assign([seen.person for seen in new], {seen.person.track for seen in people})
            people += new
        self.windows.update({seen.person.track: seen.following for seen in people})
        return self._remember([seen.person for seen in people])

    def link(self, people: list[DetectedPerson]) -> list[DetectedPerson]:
        """Give tracks to people whom something else has found."""
        self.frame += 1
        self._assign(people, set())
        return self._remember(people)

    def _assign(self, people: list[DetectedPerson], taken: set[int]) -> None:
        free = [track for track in self.last if track not in taken]
        costs = np.array([[np.abs(p.box - self.last[t].box).sum() / p.box[2] for t in free] for p in people])
        costs = costs.reshape(len(people), len(free))
        matched = {
            row: free[column]
            for row, column in zip(*linear_sum_assignment(costs), strict=True)
            if costs[row, column] < 0.7
        }
        for row, person in enumerate(people):
            person.track = matched.get(row, self.tracks)
            self.tracks += row not in matched

    def _remember(self, people: list[DetectedPerson]) -> list[DetectedPerson]:
        for person in people:
            person.frame, self.last[person.track] = self.frame, person
        self.last = {t: seen for t, seen in self.last.items() if self.frame - seen.frame <= MEMORY_SECONDS * self.fps}
        self.windows = {track: window for track, window in self.windows.items() if track in self.last}
        return people
