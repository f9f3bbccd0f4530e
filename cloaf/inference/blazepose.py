"""Finding people and their landmarks with BlazePose (Bazarevsky et al., 2020).

A detector proposes windows, and a landmark network predicts 39 points in each. The first 33 lie on the body. The next
two are the middle of the hips and a point above the head, which give the window for the next pass.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from cloaf.datasets.boxes import aspect_of, box_around
from cloaf.datasets.crops import View, crop
from cloaf.errors import InputError
from cloaf.inference.detections import DetectedPerson, largest_first
from cloaf.inference.landmark_files import landmark_networks
from cloaf.inference.landmarks import ARMS, FACE, HIPS, NOSE, SHOULDERS
from cloaf.inference.windows import WIDER, Window, box_distance, is_in_image, tile_starts, to_image
from cloaf.threads import thread_count

# BlazePose's numbering of its points.
NUM_POINTS = 39
BODY_POINTS = slice(0, 33)
FACE_POINTS = slice(0, 9)
SHOULDER_POINTS = slice(11, 13)
HIP_CENTRE_POINT = 33
ABOVE_HEAD_POINT = 34
POINTS_OF_LANDMARKS = [0, 2, 5, 7, 8, 11, 12, 13, 14, 15, 16, 23, 24, 25, 26, 27, 28, 31, 32]
"""The point for each of the 19 landmarks of `inference.landmarks`."""

# The landmark network.
LANDMARK_SIDE = 256
HEATMAP_SIDE = 64
HEATMAP_RADIUS = 3
"""In cells. A point is moved to the centroid of the heat within this distance."""
OCCLUDED_CONFIDENCE = 0.3
"""Of a landmark that is in the crop but hidden, since the network still guesses its place."""
OUTSIDE_IMAGE_FACTOR = 0.1
CROWN_HEIGHT = 0.6
"""How far the top of the head is above the face, as a share of the face's height above the shoulders."""

# The detector, which is an SSD.
DETECTOR_SIDE = 224
ANCHORS_PER_CELL = {28: 2, 14: 2, 7: 6}
"""By the side of each grid of cells."""
VALUES_PER_ANCHOR = 12
"""A box and four points. The first two points are the middle of the hips and the point above the head."""
MAX_IMAGE_SIDE = 800
TILE_ZOOMS = (1, 2, 3.5)
TILE_STRIDE = 0.6
MIN_SCORE = 0.5
MIN_SCORE_UPSIDE_DOWN = 0.8
SAME_BOX_DISTANCE = 0.15
"""In sides of the box."""
SAME_ANGLE_RAD = 0.3
MAX_PROPOSALS = 48

# Confirming a person.
MIN_CONFIDENCE = 0.5
MIN_SECOND_CONFIDENCE = 0.9
"""A proposal is a person only if a second pass, in the window that the first gives, is this confident."""
MAX_DRIFT = 0.04
"""In sides of the box: how far the upper body's landmarks may move between those two passes, on average."""


class WindowPrediction(NamedTuple):
    """What the landmark network sees in one window."""

    person: DetectedPerson
    window: Window
    next_window: Window
    """The window that the predicted points ask for."""
    mask: NDArray[np.bool_]
    """(256, 256) the person's silhouette in `window`."""

    @property
    def pixels(self) -> NDArray:
        """(17, 2) the person's keypoints in the image."""
        return self.person.coco_keypoints[:, :2]

    def coverage(self, pixels: NDArray) -> float:
        """Return the share of an image's pixels (P, 2) that lie on this person's silhouette."""
        warp = View(angle=self.window.angle).to_crop(self.window.box)
        in_crop = pixels @ warp[:, :2].T + warp[:, 2]
        columns, rows = ((in_crop + 1) * LANDMARK_SIDE / 2).clip(-1, LANDMARK_SIDE).astype(int).T
        # Pixels outside the window get the index -1 or 256, and both of those are the empty padding.
        return float(np.pad(self.mask, (0, 1))[rows, columns].mean())

    def is_duplicate_of(self, other: "WindowPrediction") -> bool:
        """Return whether most of either one's face and trunk lies on the other's silhouette."""
        core = [NOSE, *SHOULDERS, *HIPS]
        return max(other.coverage(self.pixels[core]), self.coverage(other.pixels[core])) > 0.5

    def explains(self, window: Window) -> bool:
        """Return whether a proposed window is centred on this person, and turned as they are."""
        is_centred = self.coverage(window.box[None, :2]) > 0
        return is_centred and abs(self.next_window.angle - window.angle) < SAME_ANGLE_RAD


class BlazePose:
    """A `Finder` that also gives 3D landmarks, but needs to see a face. `landmark_networks` explains `folder`."""

    def __init__(self, folder: Path | None = None) -> None:
        detector, landmark_network = landmark_networks(folder)
        self.detector = _Network(detector, black=-1.0)
        self.landmark_network = _Network(landmark_network, black=0.0)
        self.anchors = _anchor_centres()

    def find(self, image: NDArray, known: Sequence[DetectedPerson] = (), thorough: bool = True) -> list[DetectedPerson]:
        """Return everyone but those `known`, largest first. Every search is thorough."""
        # Duplicates are told by silhouettes, so those who are known need theirs.
        accepted = [self.predict(image, person.next_window) for person in known if person.next_window]
        num_known = len(accepted)
        for window in self._propose(image):
            if any(other.explains(window) for other in accepted):
                continue
            prediction = self._confirm(image, window)
            if prediction is not None and not any(prediction.is_duplicate_of(other) for other in accepted):
                accepted.append(prediction)
        return largest_first([prediction.person for prediction in accepted[num_known:]])

    def in_box(self, image: NDArray, box: NDArray) -> DetectedPerson:
        """Return the person in a box: the most confident of a few passes that stay on it."""
        first = self.predict(image, Window(box * WIDER))
        second = self.predict(image, first.next_window)
        # Each candidate has a bonus. The second pass has the better crop, and few people are not upright.
        candidates = [(first.person, 0.0), (second.person, 0.05)]
        if min(first.person.confidence, second.person.confidence) < MIN_CONFIDENCE:
            for quarter_turns in (1, 2, 3):
                turned = self.predict(image, Window(box * WIDER, quarter_turns * np.pi / 2))
                candidates.append((self.predict(image, turned.next_window).person, -0.3))
        scores = [person.confidence - _displacement_penalty(person.box, box) + bonus for person, bonus in candidates]
        best, _ = candidates[np.argmax(scores)]
        return best

    def follow(self, image: NDArray, windows: Sequence[Window]) -> list[DetectedPerson | None]:
        """Return the person in each window where someone is expected, or None, from one pass of the network."""
        people = [self.predict(image, window).person for window in windows]
        return [person if person.confidence > MIN_CONFIDENCE else None for person in people]

    def predict(self, image: NDArray, window: Window) -> WindowPrediction:
        """Return the landmark network's prediction for a window."""
        outputs = self.landmark_network(image, window)
        # Each point has x, y and z in the crop's pixels, and logits for being visible and for being in the crop.
        points = outputs[NUM_POINTS * 5].reshape(NUM_POINTS, 5)
        points3d = outputs[NUM_POINTS * 3].reshape(NUM_POINTS, 3)
        heatmaps = outputs[HEATMAP_SIDE**2 * NUM_POINTS]
        mask_logits = outputs[LANDMARK_SIDE**2][..., 0]

        pixels = _to_pixels(_refine_by_heatmaps(points[:, :2] / LANDMARK_SIDE, heatmaps), window)
        next_window = Window.around(pixels[HIP_CENTRE_POINT], pixels[ABOVE_HEAD_POINT])
        landmarks = pixels[POINTS_OF_LANDMARKS]
        visibility, presence = expit(points[POINTS_OF_LANDMARKS, 3:]).T
        confidences = (OCCLUDED_CONFIDENCE + (1 - OCCLUDED_CONFIDENCE) * visibility) * presence
        confidences = confidences * np.where(is_in_image(landmarks, image), 1, OUTSIDE_IMAGE_FACTOR)
        outline = _outline(pixels)
        person = DetectedPerson(
            box=box_around(outline),
            keypoints=np.c_[landmarks, confidences],
            keypoints3d=points3d[POINTS_OF_LANDMARKS] @ View(angle=window.angle).axes(),
            confidence=float(outputs[1][0]),
            aspect=aspect_of(outline),
            next_window=next_window,
        )
        return WindowPrediction(person, window, next_window, mask_logits > 0)

    def _confirm(self, image: NDArray, window: Window) -> WindowPrediction | None:
        """Return the prediction of the person in a proposed window, or None if nobody is there."""
        first = self.predict(image, window)
        if first.person.confidence < MIN_CONFIDENCE:
            return None
        # A real person is found in the same pose from a second crop. A shape that only resembles one is not.
        second = self.predict(image, first.next_window)
        moves = (second.pixels - first.pixels)[FACE + ARMS + HIPS]
        drift = np.linalg.norm(moves, axis=1).mean() / second.person.box[2]
        return second if second.person.confidence > MIN_SECOND_CONFIDENCE and drift < MAX_DRIFT else None

    def _propose(self, image: NDArray) -> list[Window]:
        """Return the detector's distinct windows in the image's pixels, best first."""
        scale = min(1.0, MAX_IMAGE_SIDE / max(image.shape))
        if min(image.shape[:2]) * scale >= 1:
            small = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        else:  # A strip this thin would vanish, and holds nobody.
            small = image[:1, :1]
        detections: list[tuple[float, Window]] = []
        for tile in _tiles(*small.shape[:2]):
            detections += self._detect(small, tile, scale)

        # This is non-maximum suppression.
        kept: list[Window] = []
        for _, window in sorted(detections, key=lambda detection: -detection[0]):
            if all(box_distance(window.box, other.box) > SAME_BOX_DISTANCE * window.box[2] for other in kept):
                kept.append(window)
        return kept[:MAX_PROPOSALS]

    def _detect(self, small: NDArray, tile: Window, scale: float) -> Iterator[tuple[float, Window]]:
        """Yield scores and windows from one tile of an image that was scaled, in the pixels of the original."""
        outputs = self.detector(small, tile)
        scores = expit(outputs[len(self.anchors)][:, 0])
        offsets = outputs[VALUES_PER_ANCHOR * len(self.anchors)]
        for anchor in np.flatnonzero(scores > MIN_SCORE):
            points = offsets[anchor, 4:8].reshape(2, 2) / DETECTOR_SIDE + self.anchors[anchor]
            hips, above = _to_pixels(points, tile) / scale
            is_upright = above[1] < hips[1]
            if is_upright or scores[anchor] > MIN_SCORE_UPSIDE_DOWN:
                yield scores[anchor], Window.around(hips, above)


class _Network:
    """A TensorFlow Lite network that takes one square crop, whose values run from `black` to 1."""

    def __init__(self, content: bytes, black: float) -> None:
        try:
            from ai_edge_litert.interpreter import Interpreter
        except ImportError as error:
            raise InputError(
                "BlazePose needs the package ai-edge-litert, which has no build for some platforms; "
                "install it, or leave out --landmarks and CLOAF_LANDMARKS"
            ) from error

        self.interpreter = Interpreter(model_content=content, num_threads=min(4, thread_count()))
        self.interpreter.allocate_tensors()
        self.input = self.interpreter.get_input_details()[0]
        self.outputs = self.interpreter.get_output_details()
        self.black = black

    def __call__(self, image: NDArray, window: Window) -> dict[int, NDArray]:
        """Return the outputs for a window by their numbers of elements, since their names say nothing."""
        side = self.input["shape"][1]
        pixels = crop(image, window.box, side, View(angle=window.angle)).permute(1, 2, 0).numpy()
        values = pixels * np.float32((1 - self.black) / 255) + np.float32(self.black)
        self.interpreter.set_tensor(self.input["index"], values[None])
        self.interpreter.invoke()
        outputs = [self.interpreter.get_tensor(output["index"])[0] for output in self.outputs]
        return {output.size: output for output in outputs}


def _anchor_centres() -> NDArray:
    """Return the x and y (A, 2) of the detector's anchors, from 0 to 1 across its input."""
    grids = []
    for side, anchors_per_cell in ANCHORS_PER_CELL.items():
        rows, columns = np.indices((side, side))
        centres = (np.c_[columns.ravel(), rows.ravel()] + 0.5) / side
        grids.append(centres.repeat(anchors_per_cell, axis=0))
    return np.concatenate(grids)


def _tiles(height: int, width: int) -> Iterator[Window]:
    """Yield the whole image and then overlapping tiles, because the detector's input is too coarse for small people."""
    for zoom in TILE_ZOOMS:
        side = max(height, width) / zoom
        if zoom > 1 and side < DETECTOR_SIDE / 2:
            return
        # A tile that is longer than one of the image's axes is centred on that axis.
        xs = tile_starts(width, side, TILE_STRIDE) + min(side, width) / 2
        ys = tile_starts(height, side, TILE_STRIDE) + min(side, height) / 2
        for y, x in product(ys, xs):
            yield Window(np.array([x, y, side]))


def _to_pixels(points: NDArray, window: Window) -> NDArray:
    """Return the image's pixels (P, 2) for points that run from 0 to 1 across a window."""
    return to_image(2 * points - 1, window.box, View(angle=window.angle))


def _refine_by_heatmaps(points: NDArray, logits: NDArray) -> NDArray:
    """Return points (39, 2), from 0 to 1, with each landmark at the centroid of its heat map (64, 64, 39) nearby."""
    refined = points.copy()
    for point in POINTS_OF_LANDMARKS:
        x, y = (points[point] * HEATMAP_SIDE).astype(int)
        if min(x, y) < 0 or max(x, y) >= HEATMAP_SIDE:
            continue
        rows = np.arange(max(y - HEATMAP_RADIUS, 0), min(y + HEATMAP_RADIUS + 1, HEATMAP_SIDE))
        columns = np.arange(max(x - HEATMAP_RADIUS, 0), min(x + HEATMAP_RADIUS + 1, HEATMAP_SIDE))
        heat = expit(logits[rows[:, None], columns, point])
        if heat.max() > 0.5:  # Where the heat map is unsure, the regressed point is better.
            centroid = np.array([heat.sum(axis=0) @ columns, heat.sum(axis=1) @ rows]) / heat.sum()
            refined[point] = centroid / HEATMAP_SIDE
    return refined


def _outline(pixels: NDArray) -> NDArray:
    """Return the pixels (34, 2) that a person's box must hold: the body's points, and the top of the head."""
    face = pixels[FACE_POINTS].mean(axis=0)
    shoulders = pixels[SHOULDER_POINTS].mean(axis=0)
    crown = face + CROWN_HEIGHT * (face - shoulders)
    return np.vstack([pixels[BODY_POINTS], crown])


def _displacement_penalty(box: NDArray, wanted: NDArray) -> float:
    """Return the confidence that a detection loses for being off the wanted box, where it may be someone else."""
    pixels_off = np.linalg.norm(box[:2] - wanted[:2]) + abs(box[2] - wanted[2]) / 2
    return 2 * max(0, pixels_off / wanted[2] - 0.1)  # The first tenth of the side is free.
