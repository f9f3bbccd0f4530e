"""What is out of view rests, and the output says what was seen."""

import numpy as np
import pytest
import torch

import cloaf
from cloaf.body.model import Body
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.estimators import FittingEstimator
from cloaf.inference.landmarks import ANKLES, HIPS, KNEES, SHOULDERS
from cloaf.inference.observations import Observations
from cloaf.inference.resting import Resting, with_relaxed_hands
from cloaf.inference.visibility import drop_hidden, drop_hidden_in_track
from cloaf.io.bodies import open_body
from tests.inference.test_inference import photograph


@pytest.fixture(scope="module")
def scene(body):
    """A picture of one person, their keypoints, and the row of pixels at their waist."""
    image, (keypoints,), _ = photograph(body, [0.0])
    waist = int(0.2 * keypoints[SHOULDERS, 1].mean() + 0.8 * keypoints[HIPS, 1].mean())
    return image, keypoints, waist


def detection(keypoints, waist, leg_confidence):
    """The person as the keypoint network may see them, with their hips and legs along the row `waist`."""
    person = DetectedPerson.of_keypoints(keypoints)
    person.appearance = np.zeros(106)
    person.keypoints[11:17, 1] = waist - 2
    person.keypoints[11:17, 2] = leg_confidence
    return person


def test_someone_cut_off_at_the_waist_stands_upright_on_legs_that_are_marked_unseen(body, scene):
    image, _, waist = scene
    found = cloaf.infer(image[:waist], fix=False)
    joints = dict(zip(body.joint_names, found.joints[0].numpy(), strict=True))
    trunk = joints["neck"] - joints["pelvis"]
    assert -trunk[1] / np.linalg.norm(trunk) > np.cos(np.radians(15))
    seen = dict(zip(body.joint_names, found.joints_seen[0], strict=True))
    for side in ("left", "right"):
        assert joints[f"{side}_ankle"][1] - joints[f"{side}_hip"][1] > 0.7
        assert seen[f"{side}_shoulder"] and not seen[f"{side}_knee"] and not seen[f"{side}_ankle"]


@pytest.mark.parametrize(
    ("leg_confidence", "height", "is_hidden"), [(0.4, None, True), (0.9, None, False), (0.4, 360, False)]
)
def test_legs_are_dropped_only_if_unclear_and_without_room_to_hang(scene, leg_confidence, height, is_hidden):
    _, keypoints, waist = scene
    person = drop_hidden(detection(keypoints, waist, leg_confidence), np.array([480, height or waist]))
    assert (person.keypoints[KNEES + ANKLES, 2] == (0 if is_hidden else leg_confidence)).all()
    assert person.keypoints[:11, 2].all()


def test_one_confident_frame_does_not_bring_hidden_legs_back(scene):
    _, keypoints, waist = scene
    people = [detection(keypoints, waist, confidence) for confidence in (0.3, 0.3, 0.9, 0.3, 0.3)]
    track = drop_hidden_in_track(people, np.array([480, waist]), np.arange(5) / 15)
    assert not any(person.keypoints[KNEES, 2].any() for person in track)


def test_unlabelled_legs_hang_but_someone_upside_down_is_not_set_upright(body, scene):
    image, keypoints, _ = scene
    upper_body = keypoints.copy()
    upper_body[13:] = 0
    bodies = FittingEstimator(body).estimate(image, [DetectedPerson.of_keypoints(upper_body)])
    points = body.keypoints(bodies.poses, bodies.betas)[0]
    assert (points[ANKLES, 1] - points[HIPS, 1]).min() > 0.7

    people = [DetectedPerson.of_keypoints(upper_body * [1, sign, 1]) for sign in (1, -1)]
    assert Resting.of(Observations.of(people, torch.eye(3))).lean.tolist() == [True, False]


def test_hands_are_relaxed_only_where_a_body_has_fingers_and_the_pose_has_none(body):
    with_fingers = Body.of(open_body("smplx"))
    poses = torch.full((2, 72), 0.1)
    relaxed = with_relaxed_hands(with_fingers, poses)
    assert torch.equal(relaxed[:, :66], poses[:, :66]) and not relaxed[:, 66:75].any()
    np.testing.assert_allclose(relaxed[1, 75:], with_fingers.hand_mean.ravel(), atol=1e-6)
    assert not with_relaxed_hands(with_fingers, torch.zeros(2, 165)).any()
    assert with_relaxed_hands(body, poses) is poses
