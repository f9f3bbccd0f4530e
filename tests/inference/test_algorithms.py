from itertools import product

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from cloaf.hps.fitting_terms import geman_mcclure, irls_weights
from cloaf.inference import adam
from cloaf.inference.bodies import EstimatedBodies
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.flips import viterbi
from cloaf.inference.interpolation import fill_frames


def test_adam_takes_the_steps_of_torchs():
    ours = torch.linspace(-3, 2, 7, dtype=torch.float64).requires_grad_()
    theirs = ours.detach().clone().requires_grad_()
    optimiser = adam.Adam([ours], [0.1])
    reference = torch.optim.Adam([theirs], 0.05, betas=(adam.BETA1, adam.BETA2), eps=adam.EPSILON)
    for _ in range(10):
        optimiser.step(ours.cosh().sum(), rate_factor=0.5)
        reference.zero_grad()
        theirs.cosh().sum().backward()
        reference.step()
    torch.testing.assert_close(ours, theirs)


def test_irls_weights_are_the_derivative_of_the_robust_error():
    squared = torch.linspace(0, 400, 9, dtype=torch.float64).requires_grad_()
    (derivative,) = torch.autograd.grad(2 * geman_mcclure(squared).sum(), squared)
    torch.testing.assert_close(irls_weights(torch.tensor(2.0), squared), derivative)


@pytest.mark.parametrize("seed", range(3))
def test_viterbi_finds_the_path_that_brute_force_does(seed):
    rng = np.random.default_rng(seed)
    state_costs = rng.random((5, 3))
    transition_costs = rng.random((4, 3, 3))

    def cost(path):
        return state_costs[range(5), path].sum() + transition_costs[range(4), path[:-1], path[1:]].sum()

    assert tuple(viterbi(state_costs, transition_costs)) == min(product(range(3), repeat=5), key=cost)


def test_frames_between_keyframes_follow_a_steady_motion_past_half_a_turn():
    times = np.arange(13) / 30
    keyframes = np.array([0, 2, 4, 12])
    roots = Rotation.from_rotvec(np.outer(3 + times, [0, 1, 0]))
    poses = torch.from_numpy(np.pad(roots.as_rotvec(), ((0, 0), (0, 69)))).float()
    trans = torch.from_numpy(np.outer(times, [1, 0, 2])).float()
    truth = EstimatedBodies(poses=poses, betas=torch.ones(13, 10), trans=trans, intrinsics=torch.ones(13, 3, 3))
    people = [DetectedPerson(np.ones(3), np.ones((19, 3)), frame=frame) for frame in keyframes]

    people, bodies = fill_frames(people, truth.take(keyframes), times)
    assert [person.frame for person in people] == list(range(13))
    assert (Rotation.from_rotvec(bodies.poses[:, :3].numpy()) * roots.inv()).magnitude().max() < 0.002
    torch.testing.assert_close(bodies.trans, trans)
    assert people[1].confidence == 1 and people[8].confidence == pytest.approx(1 / 6)
