import av
import cv2
import numpy as np
import pytest
import torch

from cloaf.inference.cuts import with_shot_ends
from cloaf.inference.smoothing import smooth_depth, smooth_limb_depths
from cloaf.io.video import Display, Frame

WIDTH = 160
HEIGHT = 120


def scenery(seed, width=WIDTH, height=HEIGHT):
    """A picture with detail at several scales, as a photo has."""
    rng = np.random.default_rng(seed)
    octaves = [
        cv2.resize(rng.normal(size=(height // cell, width // cell, 3)), (width, height), interpolation=cv2.INTER_CUBIC)
        for cell in (30, 10, 4)
    ]
    return (128 + 28 * sum(octaves)).clip(0, 255).astype(np.uint8)


def pan(seed, steps):
    """The frames of a camera that moves by these numbers of pixels."""
    wide = scenery(seed, width=6 * WIDTH)
    return [wide[:, left : left + WIDTH] for left in np.cumsum(steps)]


def exposed(images, gains):
    return [cv2.convertScaleAbs(image, alpha=gain) for image, gain in zip(images, gains, strict=True)]


def between_bars(images):
    return [np.pad(image, ((0, 0), (WIDTH, WIDTH), (0, 0))) for image in images]


WHITE = np.full((HEIGHT, WIDTH, 3), 255, np.uint8)
SLOW = [1] * 5
FAST = [25] * 5
VIDEOS = {
    "a cut": (pan(0, SLOW) + pan(1, SLOW), [5]),
    "cuts after the first frame and before the last": (pan(0, [0]) + pan(1, SLOW) + pan(2, [0]), [1, 6]),
    "a cut between fast pans": (pan(0, FAST) + pan(1, FAST), [5]),
    "a cut between black bars": (between_bars(pan(0, SLOW) + pan(1, SLOW)), [5]),
    "a cut in the dark": (exposed(pan(0, SLOW) + pan(1, SLOW), [0.25] * 10), [5]),
    "a fade": (exposed(pan(0, SLOW) + pan(1, SLOW), [1, 1, 0.6, 0.3, 0, 0, 0.3, 0.6, 1, 1]), [6]),
    "a whip pan": (pan(0, [0, 0, 0, 60, 70, 70, 60, 0, 0, 0]), []),
    "a whip pan with doubled frames": (pan(0, [0, 70] * 5), []),
    "a flash": (exposed(pan(0, SLOW * 2), [1, 1, 1, 1, 3, 3, 1, 1, 1, 1]), []),
    "a long white-out": (pan(0, SLOW) + [WHITE] * 10 + pan(0, SLOW), []),
    "the lights come on": (exposed(pan(0, SLOW * 2), [0.3] * 5 + [1] * 5), []),
    "something passes the lens": (pan(0, SLOW) + pan(1, [0, 0]) + pan(0, [8, 1, 1, 1]), []),
}


@pytest.mark.parametrize("name", VIDEOS)
def test_cuts_are_told_from_motion_and_light(name):
    images, cuts = VIDEOS[name]
    decoded = [av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24") for image in images]
    frames = [Frame(number / 30, frame, Display.of(frame, 1)) for number, frame in enumerate(decoded)]
    marked = list(with_shot_ends(frames, fps=30))
    assert [frame for frame, _ in marked] == frames
    assert [number + 1 for number, (_, ends_shot) in enumerate(marked) if ends_shot] == [*cuts, len(frames)]


def test_smoothing_does_not_reach_over_a_gap_in_time():
    times = torch.tensor([0, 0.07, 0.14, 1.14, 1.21, 1.28, 3])
    trans = torch.tensor([3.0, 3, 3, 5, 5, 5, 9])[:, None] * torch.tensor([0.1, 0.2, 1])
    assert torch.allclose(smooth_depth(trans, times), trans)


def test_a_limb_keeps_its_depth_while_it_is_hidden_and_a_walk_is_left_alone():
    times = torch.arange(30) / 15
    landmarks = torch.zeros(30, 19, 3)
    landmarks[..., 2] = times[:, None]  # The whole person walks away.
    landmarks[:, 9, 2] -= 0.3
    weights = torch.ones(30, 19)
    guessed = landmarks.clone()
    guessed[14:16, 9, 2] += 0.6
    weights[14:16, 9] = 0.1
    assert torch.allclose(smooth_limb_depths(guessed, weights, times), landmarks, atol=0.01)
