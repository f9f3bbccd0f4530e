"""Following people through a video.

Each track predicts its person's box at a constant velocity, and remembers the colours of their clothes. The Hungarian
algorithm assigns a frame's detections to the tracks by both. Times are in seconds.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from cloaf.inference.detections import DetectedPerson, Finder
from cloaf.inference.windows import Window, box_distance

SEARCH_INTERVAL_S = 0.6
"""Between searches of the whole image, for people who have just come in."""
LOST_SEARCH_SPEEDUP = 3
"""Searches are this many times as frequent while someone is lost."""
MAX_LOST_S = 1.5
"""Someone who is lost for less than this keeps their track."""
MAX_EXTRAPOLATION_S = 0.6
"""For so long, someone who is lost is expected to keep their velocity."""
VELOCITY_TIME_CONSTANT_S = 0.25
COLOUR_INERTIA = 4
"""A track's colours follow its detections this many times more slowly than its velocity does."""

# The cost of an assignment is a distance plus a difference of colours. Either can reach the limit alone.
MAX_COST = 1.0
DISTANCE_SCALE = 0.6
"""In sides of the box. It grows by one side for each second since the person was seen."""
BOX_SIDE_WEIGHT = 0.4
COLOUR_SCALE = 50
"""In OpenCV's 8-bit Lab units."""
LAB_WEIGHTS = (0.5, 1, 1)
"""Lightness counts for less, because shadows change it."""

COLOUR_LINES = np.array([(5, 12), (6, 11), (5, 11), (6, 12), (11, 13), (12, 14), (5, 7), (6, 8), (13, 15), (14, 16)])
"""Pairs of COCO keypoints between which clothes are sampled: across the trunk, thighs, upper arms and shins."""
SAMPLES_ON_LINE = np.linspace([0.8, 0.2], [0.2, 0.8], 7)
"""(7, 2) the weights of a line's two ends. The ends themselves are often skin or background."""
MIN_LINE_CONFIDENCE = 0.3


class Tracker:
    """Gives people their tracks. Pass it the frames in order, each with its number and its time."""

    def __init__(self) -> None:
        self.tracks: dict[int, _TrackState] = {}
        self.num_tracks = 0
        """Of all that were ever started."""
        self.last_search_time = -np.inf

    def detect(self, finder: Finder, image: NDArray, frame: int, time: float) -> list[DetectedPerson]:
        """Return a frame's people with their tracks. Each is looked for where expected, and newcomers now and then."""
        people = self._follow(finder, image, time)
        num_followed = len(people)
        is_anyone_lost = num_followed < len(self.tracks)
        interval = SEARCH_INTERVAL_S / LOST_SEARCH_SPEEDUP if is_anyone_lost else SEARCH_INTERVAL_S
        if time - self.last_search_time >= interval:
            people += finder.find(image, known=people, thorough=not self.tracks)
            self.last_search_time = time
        # When two people cross, a window may hold the wrong one. So who is who is settled only now.
        return self.link(people, frame, time, image, num_followed)

    def cut(self) -> None:
        """End every track, because the next frame belongs to another shot. That frame is searched as the first was."""
        self.tracks = {}
        self.last_search_time = -np.inf

    def link(
        self, people: list[DetectedPerson], frame: int, time: float, image: NDArray, num_followed: int = 0
    ) -> list[DetectedPerson]:
        """Set each person's track and frame in place, and return the people who have a track.

        The first `num_followed` come from a window and not from a search, and so cannot start a new track.
        """
        self.tracks = {number: track for number, track in self.tracks.items() if time - track.time <= MAX_LOST_S}
        colours = [_sample_colours(image, person) for person in people]
        assignment = self._assign(people, colours, time)
        for row, person in enumerate(people):
            person.frame = frame
            if row in assignment:
                person.track = assignment[row]
                self.tracks[person.track].update(person, colours[row], time)
            elif row >= num_followed:
                person.track = self.num_tracks
                self.tracks[person.track] = _TrackState(person, time, colours[row], velocity=np.zeros(2))
                self.num_tracks += 1
            else:
                person.track = -1
        return [person for person in people if person.track >= 0]

    def _follow(self, finder: Finder, image: NDArray, time: float) -> list[DetectedPerson]:
        """Return the distinct people who are in the windows that the recent tracks predict."""
        windows = []
        for track in self.tracks.values():
            window = track.person.next_window
            if window is not None and time - track.time < MAX_EXTRAPOLATION_S:
                windows.append(Window(window.box + track.box_shift(time), window.angle))
        detected = [person for person in finder.follow(image, windows) if person is not None]

        people: list[DetectedPerson] = []
        for person in sorted(detected, key=lambda person: -person.confidence):
            if not person.is_among(people):
                people.append(person)
        return people

    def _assign(self, people: list[DetectedPerson], colours: list[NDArray], time: float) -> dict[int, int]:
        """Return the number of a track for the row of each person who continues one."""
        costs = np.zeros((len(people), len(self.tracks)))
        for row, person in enumerate(people):
            costs[row] = [track.cost(person, colours[row], time) for track in self.tracks.values()]
        # Pairs over the limit all cost the same, so that they cannot sway the assignment of the others.
        rows, columns = linear_sum_assignment(np.minimum(costs, MAX_COST))
        numbers = list(self.tracks)
        pairs = zip(rows, columns, strict=True)
        return {row: numbers[column] for row, column in pairs if costs[row, column] < MAX_COST}


@dataclass
class _TrackState:
    """A track's last detection, and its running estimates."""

    person: DetectedPerson
    time: float
    colours: NDArray
    """(10, 3) as from `_sample_colours`."""
    velocity: NDArray
    """(2,) of the box's centre, in pixels per second."""

    def box_shift(self, time: float) -> NDArray:
        """Return the change (3,) in pixels that is expected of the box by a later time. Its side stays."""
        return np.r_[self.velocity * min(time - self.time, MAX_EXTRAPOLATION_S), 0]

    def cost(self, person: DetectedPerson, colours: NDArray, time: float) -> float:
        """Return the cost of continuing with a person. It passes 1 if they are too far off, or dressed too unlike."""
        expected_box = self.person.box + self.box_shift(time)
        distance = box_distance(person.box, expected_box, BOX_SIDE_WEIGHT) / expected_box[2]
        cost = distance / (DISTANCE_SCALE + time - self.time)
        colour_differences = np.linalg.norm((colours - self.colours) * LAB_WEIGHTS, axis=1)
        if np.isfinite(colour_differences).any():
            cost += np.nanmedian(colour_differences) / COLOUR_SCALE
        return float(cost)

    def update(self, person: DetectedPerson, colours: NDArray, time: float) -> None:
        """Take in the next detection. The velocity and the colours are exponential moving averages."""
        elapsed = time - self.time
        gain = 1 - np.exp(-elapsed / VELOCITY_TIME_CONSTANT_S)
        measured_velocity = (person.box - self.person.box)[:2] / max(elapsed, 1e-3)
        self.velocity += gain * (measured_velocity - self.velocity)

        blended = self.colours + gain / COLOUR_INERTIA * (colours - self.colours)
        # Where one of the two is NaN, `fmin` gives the other.
        self.colours = np.where(np.isfinite(blended), blended, np.fmin(self.colours, colours))
        self.person = person
        self.time = time


def _sample_colours(image: NDArray, person: DetectedPerson) -> NDArray:
    """Return the median Lab colour (10, 3) along each of `COLOUR_LINES`, or NaN where a line is not seen."""
    ends = person.coco_keypoints[COLOUR_LINES]
    samples = np.einsum("se,lec->lsc", SAMPLES_ON_LINE, ends[..., :2]).round().astype(int)
    height, width = image.shape[:2]
    columns = samples[..., 0].clip(0, width - 1)
    rows = samples[..., 1].clip(0, height - 1)
    colours = np.median(cv2.cvtColor(image[rows, columns], cv2.COLOR_RGB2LAB), axis=1)
    is_seen = ends[..., 2].min(axis=1) > MIN_LINE_CONFIDENCE
    return np.where(is_seen[:, None], colours, np.nan)
