"""Clean poses to start a descent from: the three kinds of CLOAF's section 4.5, and the rest pose.

Each start (J, 3, 3) is tested on the person's own shape, and differs from the target only in the given limbs. Each
function returns None if it finds no clean pose.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import apply_rotvecs, identities, relative_rotvecs
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.solver.articulation import Articulation
from cloaf.solver.limbs import Limbs
from cloaf.solver.problem import Problem

JITTER_PAIRS = 32
"""A jitter tries so many random rotations, and the opposite of each."""
JITTER_SIGMAS_RAD = np.minimum(0.06 * 1.2 ** np.arange(JITTER_PAIRS), 0.9).repeat(2)[:, None, None]
"""The standard deviation of each try, which grows by a fifth from pair to pair."""
HIP_SPREADS_RAD = (0, 0.1, 0.25, 0.5)
"""From the rest pose, each leg is spread by these angles in turn."""


def previous_frame(
    problem: Problem, limbs: Limbs, previous_target: NDArray, previous_repair: NDArray
) -> NDArray | None:
    """Return a start that carries over the previous frame's correction, exaggerated as far as need be."""
    correction = relative_rotvecs(previous_target, previous_repair)
    if not correction.any():
        return _first_clean(problem, limbs, problem.target, previous_repair[None])
    # The previous repair only just cleared its contacts, so even the first try overshoots a little.
    candidates = [
        apply_rotvecs(problem.target, 1.05 * correction),
        apply_rotvecs(problem.target, 1.3 * correction),
        previous_repair,
        apply_rotvecs(previous_repair, 0.3 * correction),
        apply_rotvecs(problem.target, 2.5 * correction),
    ]
    return _first_clean(problem, limbs, problem.target, np.array(candidates))


def jitter(
    problem: Problem, limbs: Limbs, seed: int, attempt: int = 0, others: NDArray | None = None
) -> NDArray | None:
    """Return a start in which the limbs are rotated at random, further and further, and fingers straighten as well.

    The other limbs are taken from the pose `others`, or from the target.
    """
    articulation = problem.articulation
    rotvecs = jitters(articulation, seed, attempt)
    if limbs & articulation.fingers:
        # A flat hand is clean, so the fingers' rotations blend into the ones that open it.
        fingers = articulation.joints_of(articulation.fingers)
        to_flat = relative_rotvecs(problem.target, identities(len(problem.target)))[fingers]
        blend = np.minimum(2 * JITTER_SIGMAS_RAD, 1)
        rotvecs[:, fingers] += blend * (to_flat - rotvecs[:, fingers])
    candidates = _turned_by_each(problem.target, rotvecs)
    # Limbs that are free only in order to help stay where they are, until they collide.
    only_helping = (articulation.fingers | articulation.helpers) - problem.colliding
    pose = problem.target if others is None else others
    return _first_clean(problem, limbs, pose, candidates, first_limbs=limbs - only_helping)


def nearest_keypose(problem: Problem, limbs: Limbs, keyposes: NDArray) -> NDArray | None:
    """Return a start whose limbs come from the keyposes (K, 22, 3, 3), which are tried from the nearest on."""
    hands_and_face = problem.target[SHARED_JOINTS:]
    candidates = [problem.mix(limbs, np.concatenate([keypose, hands_and_face])) for keypose in keyposes]
    order = np.argsort([problem.mean_move(candidate) for candidate in candidates], kind="stable")
    return _first_clean(problem, limbs, problem.target, np.array(candidates)[order])


def rest_pose(problem: Problem, limbs: Limbs) -> NDArray | None:
    """Return a start with the limbs straight and, failing that, with the legs spread too, which a heavy shape needs."""
    straight = identities(len(problem.target))
    spread = np.zeros((len(straight), 3))
    spread[1:3, 2] = 1, -1  # The two hips rotate in opposite ways about the forward axis.
    candidates = _turned_by_each(straight, np.multiply.outer(HIP_SPREADS_RAD, spread))
    return _first_clean(problem, limbs, problem.target, candidates)


def jitters(articulation: Articulation, seed: int, attempt: int) -> NDArray:
    """Return random rotation vectors (64, J, 3) in radians, of growing size and in opposite pairs.

    Every pose gets the same ones, so that its repair does not depend on its batch.
    """
    return _random_rotvecs(seed, attempt, len(articulation.swings)) * articulation.swings[:, None]


@lru_cache(256)
def _random_rotvecs(seed: int, attempt: int, num_joints: int) -> NDArray:
    """Return `jitters` before they are scaled for each joint."""
    rng = np.random.default_rng([seed, attempt])
    # The body's joints are drawn first, so that they get the same values on every body model.
    for_body = rng.normal(size=(JITTER_PAIRS, SHARED_JOINTS, 3))
    for_others = rng.normal(size=(JITTER_PAIRS, num_joints - SHARED_JOINTS, 3))
    draws = np.concatenate([for_body, for_others], axis=1)
    return np.stack([draws, -draws], axis=1).reshape(-1, num_joints, 3) * JITTER_SIGMAS_RAD


def _turned_by_each(pose: NDArray, rotvecs: NDArray) -> NDArray:
    """Return a pose (J, 3, 3) turned by each of K sets of rotation vectors (K, J, 3), as (K, J, 3, 3)."""
    copies = np.tile(pose, (len(rotvecs), 1, 1))
    return apply_rotvecs(copies, rotvecs.reshape(-1, 3)).reshape(len(rotvecs), *pose.shape)


def _first_clean(
    problem: Problem, limbs: Limbs, pose: NDArray, candidates: NDArray, first_limbs: Limbs | None = None
) -> NDArray | None:
    """Return `pose` once it is clean, after each of `limbs` has taken the candidates in turn until it stops colliding.

    The first of the candidates (K, J, 3, 3) goes to `first_limbs` if there are any, and else to all of `limbs`.
    """
    if len(limbs) == 1:  # That limb must try again whatever collides.
        return problem.first_clean(problem.mix(limbs, candidates, pose))

    articulation = problem.articulation
    moving = first_limbs or limbs
    for candidate in candidates:
        pose = problem.mix(moving, candidate, pose)
        blamed = problem.colliding_in(pose)
        if not blamed:
            return pose
        if blamed & articulation.trunks:
            blamed |= articulation.large_limbs
        # If only limbs that may not move are to blame, all those that may must try again.
        moving = (blamed & limbs) or limbs
    return None
