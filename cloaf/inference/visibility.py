"""Which of a person's keypoints are out of view, and which joints were seen.

The keypoint network answers for every keypoint. For someone whom the picture's edge cuts off, it puts the legs along
that edge or on the arms, with a middling confidence. So a keypoint is judged by its confidence together with its place:
if the limb would hang outside the picture, only a clear detection shows that it is inside. A keypoint that is out of
view gets a confidence of zero, as one that a user has left unlabelled has.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cloaf.inference.detections import DetectedPerson
from cloaf.inference.landmarks import ANKLES, ELBOWS, FACE, HIPS, KNEES, LEGS, NUM_LANDMARKS, SHOULDERS, WRISTS

# The sizes of a standing adult.
SHOULDER_WIDTH_M = 0.33
FACE_ABOVE_SHOULDERS_M = 0.21
TRUNK_LENGTH_M = 0.5
HIP_WIDTH_SHARE = 0.55
"""Of the shoulders' width."""
DROPS_M = ((ELBOWS, 0.28), (WRISTS, 0.53), (HIPS, TRUNK_LENGTH_M), (KNEES, 0.92), (ANKLES, 1.33))
"""How far below the shoulders each pair of keypoints hangs."""
MAX_HEAD_TILT_RAD = 1.5
"""Someone whose face is further than this from straight above the shoulders is not taken to be upright. In profile
the face is well ahead of them."""
EDGE_BAND_M = 0.15
"""Of someone who is cut off, some keypoint is nearly always detected within this distance of the lower edge."""

# The confidences that show a keypoint to be in the picture, although it would hang outside.
CLEAR_ARM_CONFIDENCE = 0.2
CLEAR_HIP_CONFIDENCE = 0.5
CLEAR_KNEE_CONFIDENCE = 0.75
CLEAR_LEG_CONFIDENCE = 0.6
"""Of the knee and the ankle on average. One made-up keypoint is often confident, but a whole leg seldom is."""
LIKELY_LEG_CONFIDENCE = 0.35
"""This is enough below hips that are well inside the picture, as those of someone who crouches are."""

MIN_SEEN_CONFIDENCE = 0.3
HANGING_HIP_CONFIDENCE = 0.6
TRACK_WINDOW_S = 0.3
"""In a video, the keyframes within this time of each one vote on it, so that a limb does not flicker."""

_KEYPOINTS_OF_JOINTS = {
    "pelvis": HIPS,
    "spine1": HIPS + SHOULDERS,
    "spine2": HIPS + SHOULDERS,
    "spine3": SHOULDERS,
    "neck": SHOULDERS,
    **{
        f"{side}_{joint}": [pair[column]]
        for joint, pair in {
            "collar": SHOULDERS,
            "shoulder": SHOULDERS,
            "elbow": ELBOWS,
            "wrist": WRISTS,
            "hip": HIPS,
            "knee": KNEES,
            "ankle": ANKLES,
        }.items()
        for column, side in enumerate(("left", "right"))
    },
}
"""The keypoints that place each joint. None places the feet, the hands or the fingers."""


def drop_hidden(person: DetectedPerson, image_size: NDArray) -> DetectedPerson:
    """Return a person with no confidence in the keypoints that are out of view of an image of this width and height."""
    return _without(person, _out_of_view(person, image_size))


def drop_hidden_in_track(people: list[DetectedPerson], image_size: NDArray, times: NDArray) -> list[DetectedPerson]:
    """Return `drop_hidden` for one person's keyframes at times in seconds, by the majority of the nearby ones."""
    is_hidden = np.array([_out_of_view(person, image_size) for person in people])
    starts = np.searchsorted(times, times - TRACK_WINDOW_S)
    stops = np.searchsorted(times, times + TRACK_WINDOW_S, side="right")
    majorities = [is_hidden[start:stop].mean(axis=0) > 0.5 for start, stop in zip(starts, stops, strict=True)]
    return list(map(_without, people, majorities))


def with_hanging_hips(person: DetectedPerson) -> DetectedPerson:
    """Return a person whose hips, if they are out of view, are put straight below the shoulders.

    The lifter takes the body's up from the trunk, so made-up hips could turn the whole pose over.
    """
    assert person.keypoints is not None
    if person.keypoints[HIPS, 2].any():
        return person
    keypoints = person.keypoints.copy()
    pixels = keypoints[:, :2]
    middle = pixels[SHOULDERS].mean(axis=0)
    keypoints[HIPS, 1] = middle[1] + TRUNK_LENGTH_M * _pixels_per_metre(pixels)
    keypoints[HIPS, 0] = middle[0] + HIP_WIDTH_SHARE * (pixels[SHOULDERS, 0] - middle[0])
    keypoints[HIPS, 2] = HANGING_HIP_CONFIDENCE
    return replace(person, keypoints=keypoints)


def joints_seen(joint_names: tuple[str, ...], confidences: NDArray) -> NDArray[np.bool_]:
    """Return a mask (N, J) of the joints that were seen, from the confidences (N, 17) of the observed keypoints."""
    is_seen = confidences >= MIN_SEEN_CONFIDENCE
    mask = np.zeros((len(confidences), len(joint_names)), bool)
    for name, keypoints in _KEYPOINTS_OF_JOINTS.items():
        mask[:, joint_names.index(name)] = is_seen[:, keypoints].all(axis=1)
    mask[:, joint_names.index("head")] = is_seen[:, FACE].any(axis=1)
    return mask


def is_head_up(face: NDArray, shoulders: NDArray) -> NDArray[np.bool_]:
    """Return whether faces are above the middles of their shoulders, for pixels (..., 2)."""
    offsets = shoulders - face
    return np.arctan2(np.abs(offsets[..., 0]), offsets[..., 1]) < MAX_HEAD_TILT_RAD


def _without(person: DetectedPerson, is_hidden: NDArray[np.bool_]) -> DetectedPerson:
    """Return a person with no confidence in the landmarks of a mask (19,)."""
    if person.keypoints is None:
        return person
    keypoints = person.keypoints.copy()
    keypoints[is_hidden, 2] = 0
    return replace(person, keypoints=keypoints)


def _out_of_view(person: DetectedPerson, image_size: NDArray) -> NDArray[np.bool_]:
    """Return a mask (19,) of the landmarks that the keypoint network has made up, for an upright person."""
    is_hidden = np.zeros(NUM_LANDMARKS, bool)
    # Only that network gives an appearance. The confidences of labels and of BlazePose mean other things.
    if person.keypoints is None or person.appearance is None:
        return is_hidden
    confidences = person.keypoints[:, 2]
    pixels = person.keypoints[:, :2]
    if not is_head_up(pixels[FACE].mean(axis=0), pixels[SHOULDERS].mean(axis=0)):
        return is_hidden

    metres_above_edge = (image_size[1] - pixels[:, 1]) / _pixels_per_metre(pixels)
    # An athlete who is folded up in a tight crop has no room to stand either, but does not reach the edge.
    if metres_above_edge[ELBOWS + WRISTS + LEGS].min() >= EDGE_BAND_M:
        return is_hidden
    hangs_outside = np.zeros(NUM_LANDMARKS, bool)
    for pair, drop in DROPS_M:
        hangs_outside[pair] = drop > metres_above_edge[SHOULDERS].mean()

    is_hidden[WRISTS] = hangs_outside[WRISTS] & (confidences[WRISTS] < CLEAR_ARM_CONFIDENCE)
    is_hidden[ELBOWS] = hangs_outside[ELBOWS] & (confidences[ELBOWS] < CLEAR_ARM_CONFIDENCE)

    are_hips_inside = metres_above_edge[HIPS].min() > EDGE_BAND_M and confidences[HIPS].max() > CLEAR_HIP_CONFIDENCE
    needed_confidence = LIKELY_LEG_CONFIDENCE if are_hips_inside else CLEAR_LEG_CONFIDENCE
    leg_confidences = (confidences[KNEES] + confidences[ANKLES]) / 2
    is_unclear = (leg_confidences < needed_confidence) & (confidences[KNEES] < CLEAR_KNEE_CONFIDENCE)
    is_hidden[KNEES] = hangs_outside[KNEES] & is_unclear
    has_unclear_ankle = hangs_outside[ANKLES] & (confidences[ANKLES] < MIN_SEEN_CONFIDENCE)
    is_hidden[ANKLES] = is_hidden[KNEES] | has_unclear_ankle
    if is_hidden[KNEES].all() and confidences[HIPS].mean() < CLEAR_HIP_CONFIDENCE:
        is_hidden[HIPS] = hangs_outside[HIPS].all()
    return is_hidden


def _pixels_per_metre(pixels: NDArray) -> float:
    """Return the scale of an upright person, from their landmarks (19, 2)."""
    shoulders = pixels[SHOULDERS].mean(axis=0)
    neck_length = np.linalg.norm(shoulders - pixels[FACE].mean(axis=0))
    shoulder_width = np.linalg.norm(np.diff(pixels[SHOULDERS], axis=0))
    trunk_length = pixels[HIPS, 1].mean() - shoulders[1]
    # Any of these lengths may be foreshortened, so the largest scale is the best.
    scales = [neck_length / FACE_ABOVE_SHOULDERS_M, shoulder_width / SHOULDER_WIDTH_M, trunk_length / TRUNK_LENGTH_M]
    return float(np.max(scales).clip(min=1))
