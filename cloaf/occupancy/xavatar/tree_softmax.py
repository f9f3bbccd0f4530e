"""SNARF's hierarchical softmax, which turns a network's outputs into skinning weights along the kinematic tree."""

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import pad

from cloaf.occupancy.layers import softplus

LOWEST_LOG_WEIGHT = -30
"""Smaller weights would be denormal in their products, which is slow on a CPU."""
NO_CHILD = -1e4
"""The logit that pads a fork with fewer children than the largest."""


class TreeSoftmax(nn.Module):
    """Weights that are handed down the skeleton.

    At each joint with children, a sigmoid gate says how much of its weight goes on. At a fork, which is a joint with
    several children, a softmax shares that out. So SMPL takes 25 logits, and SMPL-X 59.
    """

    def __init__(self, parents: NDArray[np.int64]) -> None:
        super().__init__()
        num_joints = len(parents)
        children = [np.flatnonzero(parents == joint) for joint in range(num_joints)]
        forks = [joint for joint in range(num_joints) if len(children[joint]) > 1]
        self.num_logits = num_joints - 1 + len(forks)

        # Logit j - 1 is joint j's. It is its parent's gate if j is an only child. The forks' gates come last.
        gate_of = {joint: children[joint][0] - 1 for joint in range(num_joints) if len(children[joint]) == 1}
        gate_of |= {joint: num_joints - 1 + index for index, joint in enumerate(forks)}

        # A weight's logarithm is a sum along its joint's path, with three kinds of term. An open gate gives
        # z - softplus(z), a closed one -softplus(z), and a fork the child's z less its siblings' log-sum-exp.
        logit_terms = np.zeros((self.num_logits, num_joints))
        softplus_terms = np.zeros((self.num_logits, num_joints))
        fork_terms = np.zeros((len(forks), num_joints))
        for joint, parent in enumerate(parents[1:], start=1):
            for terms in (logit_terms, softplus_terms, fork_terms):
                terms[:, joint] = terms[:, parent]
            logit_terms[gate_of[parent], joint] = 1
            softplus_terms[gate_of[parent], joint] = 1
            if parent in forks:
                logit_terms[joint - 1, joint] = 1
                fork_terms[forks.index(parent), joint] = 1
        for joint, gate in gate_of.items():  # A joint keeps what its own gate holds back.
            softplus_terms[gate, joint] = 1

        sibling_logits = np.full((len(forks), max(len(joints) for joints in children)), -1)
        for index, joint in enumerate(forks):
            sibling_logits[index, : len(children[joint])] = children[joint] - 1

        self.logit_terms = nn.Buffer(torch.from_numpy(logit_terms).float(), persistent=False)
        self.softplus_terms = nn.Buffer(torch.from_numpy(softplus_terms).float(), persistent=False)
        self.fork_terms = nn.Buffer(torch.from_numpy(fork_terms).float(), persistent=False)
        self.sibling_logits = nn.Buffer(torch.from_numpy(sibling_logits), persistent=False)

    def forward(self, logits: Float[Tensor, "M L"]) -> Float[Tensor, "M J"]:
        """Return the logarithms of the skinning weights of M points."""
        siblings = pad(logits, (0, 1), value=NO_CHILD).T[self.sibling_logits]
        largest = siblings.detach().amax(dim=1, keepdim=True)
        exponentials = (siblings - largest).clamp_min(LOWEST_LOG_WEIGHT).exp()
        log_sum_exps = (exponentials.sum(dim=1).log() + largest[:, 0]).T
        gates = logits @ self.logit_terms - softplus(logits, beta=1) @ self.softplus_terms
        return gates - log_sum_exps @ self.fork_terms
