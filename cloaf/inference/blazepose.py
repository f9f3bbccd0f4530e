"""Finding people and their landmarks with BlazePose (Bazarevsky et al., 2020)."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from cloaf.datasets.crops import View, crop
from cloaf.datasets.records import aspect_of, box_around
from cloaf.inference.landmark_files import landmark_networks
from cloaf.inference.people import DetectedPerson, Window, tile_starts, to_image
from cloaf.native import thread_count

OURS = [0, 2, 5, 7, 8, 11, 12, 13, 14, 15, 16, 23, 24, 25, 26, 27, 28, 31, 32]
DETECTED = 0.5
DETECTED_UPSIDE_DOWN = 0.8
PRESENT = 0.9
"""A detection is a person only if the landmark network, looking again from its own crop, is this sure."""
STEADY = 0.04
"""Of the box's side."""
MOST_CANDIDATES = 48


class Landmarks(NamedTuple):
    person: DetectedPerson
    following: Window
    """Where to look next."""
    window: Window
    mask: NDArray
    """(256, 256) the person's outline in `window`."""

    @property
    def points(self) -> NDArray:
        assert self.person.keypoints is not None
        return self.person.keypoints[:, :2]

    def covers(self, points: NDArray) -> float:
        """The share of pixels (P, 2) that lie on this person."""
        warp = View(angle=self.window.angle).to_crop(self.window.box)
        x, y = ((points @ warp[:, :2].T + warp[:, 2] + 1) * 128).clip(-1, 256).astype(int).T
        return float(np.pad(self.mask, (0, 1))[y, x].mean())

    def repeats(self, others: Sequence["Landmarks"]) -> bool:
        """Whether this is one of the others again: its face and trunk lie on theirs."""
        core = [0, 5, 6, 11, 12]
        return any(max(other.covers(self.points[core]), self.covers(other.points[core])) > 0.5 for other in others)


class _Network:
    def __init__(self, content: bytes) -> None:
        from ai_edge_litert.interpreter import Interpreter

        self.interpreter = Interpreter(model_content=content, num_threads=min(4, thread_count()))
        self.interpreter.allocate_tensors()
        (self.input,), self.outputs = self.interpreter.get_input_details(), self.interpreter.get_output_details()

    def __call__(self, image: NDArray, window: Window, lowest: float) -> dict[int, NDArray]:
        """The outputs by their size, for pixel values from `lowest` to 1."""
        pixels = crop(image, window.box, self.input["shape"][1], View(angle=window.angle)).permute(1, 2, 0).numpy()
        self.interpreter.set_tensor(
            self.input["index"], (pixels[None] * np.float32((1 - lowest) / 255) + np.float32(lowest))
        )
        self.interpreter.invoke()
        values = (self.interpreter.get_tensor(output["index"])[0] for output in self.outputs)
        return {value.size: value for value in values}


def _to_image(points: NDArray, window: Window) -> NDArray:
    """From a window's coordinates, 0 to 1, to pixels."""
    return to_image(2 * points - 1, window.box, View(angle=window.angle))


def _sharpened(points: NDArray, heat: NDArray) -> NDArray:
    """Move each point (39, 2) to the centre of the heat near it, where the heat map is sure."""
    size, result = len(heat), points.copy()
    for k in OURS:
        x, y = (points[k] * size).astype(int)
        if min(x, y) >= 0 and max(x, y) < size:
            rows, columns = np.arange(max(y - 3, 0), min(y + 4, size)), np.arange(max(x - 3, 0), min(x + 4, size))
            near = expit(heat[rows[:, None], columns, k])
            if near.max() > 0.5:
                result[k] = np.array([near.sum(0) @ columns, near.sum(1) @ rows]) / near.sum() / size
    return result


class BlazePose:
    def __init__(self, folder: Path | None = None) -> None:
        self.detector, self.landmarker = map(_Network, landmark_networks(folder))
        grids = [(np.indices((n, n))[::-1].reshape(2, -1).T + 0.5) / n for n in (28, 14, 7)]
        self.anchors = np.concatenate([grid.repeat(count, 0) for grid, count in zip(grids, (2, 2, 6), strict=True)])

    def look(self, image: NDArray, window: Window, rounds: int = 1) -> Landmarks:
        following = window
        for _ in range(rounds):
            window = following
            outputs = self.landmarker(image, window, 0.0)
            marks, turn = outputs[195].reshape(39, 5), View(angle=window.angle).axes()
            points = _to_image(_sharpened(marks[:, :2] / 256, outputs[64 * 64 * 39]), window)
            following = Window.around(points[33], points[34])
        visible, in_crop = expit(marks[OURS, 3:5]).T
        in_image = ((points[OURS] > 0) & (points[OURS] < image.shape[1::-1])).all(1)
        keypoints = np.c_[points[OURS], (0.3 + 0.7 * visible) * in_crop * np.where(in_image, 1, 0.1)]
        outline = np.r_[points[:33], [points[:9].mean(0) + 0.6 * (points[:9].mean(0) - points[11:13].mean(0))]]
        solid, confidence = outputs[117].reshape(39, 3)[OURS] @ turn, float(outputs[1][0])
        person = DetectedPerson(
            box_around(outline), keypoints, solid, confidence, aspect=aspect_of(outline), following=following
        )
        return Landmarks(person, following, window, outputs[256 * 256][..., 0] > 0)

    def follow(self, image: NDArray, windows: Sequence[Window]) -> list[DetectedPerson | None]:
        seen = (self.look(image, window).person for window in windows)
        return [person if person.confidence > DETECTED else None for person in seen]

    def in_box(self, image: NDArray, box: NDArray) -> DetectedPerson:
        """The person in a known box: the surest of a few looks that stay on it."""
        first = self.look(image, Window(box * [1, 1, 1.1]))
        looks = [first.person, self.look(image, first.following).person]
        if min(seen.confidence for seen in looks) < 0.5:  # perhaps lying down, or upside down
            looks += [self.look(image, Window(box * [1, 1, 1.1], k * np.pi / 2), 2).person for k in (1, 2, 3)]

        def merit(k: int) -> float:
            astray = (np.linalg.norm(looks[k].box[:2] - box[:2]) + abs(looks[k].box[2] - box[2]) / 2) / box[2]
            return looks[k].confidence - 2 * max(0, astray - 0.1) + 0.05 * (k == 1) - 0.3 * (k > 1)

        return looks[max(range(len(looks)), key=merit)]

    def _tiles(self, height: int, width: int) -> Iterator[Window]:
        """The detector sees 224 pixels, so smaller people need overlapping closer looks."""
        for zoom in (1, 2, 3.5):
            side = max(height, width) / zoom
            if zoom == 1 or side >= 112:
                axes = (tile_starts(n, side, 0.6) + min(side, n) / 2 for n in (width, height))
                yield from (Window(np.array([x, y, side])) for x, y in np.stack(np.meshgrid(*axes), -1).reshape(-1, 2))

    def _candidates(self, image: NDArray) -> list[Window]:
        shrink = min(1.0, 800 / max(image.shape))
        small = (
            cv2.resize(image, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
            if min(image.shape[:2]) * shrink >= 1
            else image[:1, :1]
        )
        found = []
        for tile in self._tiles(*small.shape[:2]):
            outputs = self.detector(small, tile, -1.0)
            for k in np.flatnonzero((scores := expit(outputs[len(self.anchors)][:, 0])) > DETECTED):
                hips, above = (
                    _to_image(outputs[12 * len(self.anchors)][k, 4:8].reshape(2, 2) / 224 + self.anchors[k], tile)
                    / shrink
                )
                if scores[k] > DETECTED_UPSIDE_DOWN or above[1] < hips[1]:
                    found.append((scores[k], Window.around(hips, above)))
        kept: list[Window] = []
        for _, window in sorted(found, key=lambda item: -item[0]):
            if all(np.abs(window.box - other.box) @ [1, 1, 0.3] > 0.15 * window.box[2] for other in kept):
                kept.append(window)
        return kept[:MOST_CANDIDATES]

    def find(self, image: NDArray, known: Sequence[DetectedPerson] = (), thorough: bool = True) -> list[DetectedPerson]:
        people = [self.look(image, person.following) for person in known if person.following]
        given = len(people)
        for window in self._candidates(image):
            if any(
                seen.covers(window.box[None, :2]) and abs(seen.following.angle - window.angle) < 0.3 for seen in people
            ):
                continue
            if (first := self.look(image, window)).person.confidence < DETECTED:
                continue
            # A real person is found in the same pose from a second crop; a shape that only resembles one is not.
            seen = self.look(image, first.following)
            drift = np.linalg.norm((seen.points - first.points)[:13], axis=1).mean() / seen.person.box[2]
            if seen.person.confidence > PRESENT and drift < STEADY and not seen.repeats(people):
                people.append(seen)
        return sorted((seen.person for seen in people[given:]), key=lambda person: -person.box[2])
