"""Clean poses to start a flow from. Each is tested on the person's own shape, and differs only in the given limbs."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import differences, identities, turned
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.solver.articulation import Articulation
from cloaf.solver.limbs import Limbs
from cloaf.solver.problem import Problem

JITTER_TRIES = 64
_SIZES = np.minimum(0.06 * 1.2 ** np.arange(JITTER_TRIES // 2), 0.9).repeat(2)[:, None, None]


@lru_cache(256)
def _draws(seed: int, attempt: int, joints: int) -> NDArray:
    rng, half = np.random.default_rng([seed, attempt]), JITTER_TRIES // 2
    draws = np.concatenate([rng.normal(size=(half, count, 3)) for count in (SHARED_JOINTS, joints - SHARED_JOINTS)], 1)
    return np.stack([draws, -draws], 1).reshape(-1, joints, 3) * _SIZES


def jitters(articulation: Articulation, seed: int, attempt: int) -> NDArray:
    """Turns (tries, J, 3) of growing size, in opposite pairs. Every pose gets the same ones, whatever its batch."""
    return _draws(seed, attempt, len(articulation.swings)) * articulation.swings[:, None]


def _limb_by_limb(
    problem: Problem, limbs: Limbs, pose: NDArray, offers: Iterable[NDArray], first: Limbs | None = None
) -> NDArray | None:
    """Give each of `limbs` the offered poses in turn, until it stops colliding; other limbs keep `pose`.

    The first offer goes to all of them, or to those named.
    """
    articulation, colliding = problem.articulation, first or limbs
    for offer in offers:
        pose = problem.mix(colliding, offer, pose)
        blamed = problem.colliding_in(pose)
        if not blamed:
            return pose
        colliding = (blamed | articulation.large_limbs if blamed & articulation.trunks else blamed) & limbs or limbs
    return None


def jitter(
    problem: Problem, limbs: Limbs, seed: int, attempt: int = 0, others: NDArray | None = None
) -> NDArray | None:
    """Turn the colliding limbs at random, further and further. Fingers straighten as well."""
    articulation = problem.articulation
    turns = jitters(articulation, seed, attempt)
    idle = (articulation.fingers | articulation.helpers) - problem.colliding
    if limbs & articulation.fingers:
        opening = differences(problem.target, identities(len(problem.target)))
        fingers = articulation.joints_of(articulation.fingers)
        turns[:, fingers] = np.minimum(2 * _SIZES, 1) * (opening[fingers] - turns[:, fingers]) + turns[:, fingers]
    offers = (turned(problem.target, turn) for turn in turns)
    return _limb_by_limb(problem, limbs, problem.target if others is None else others, offers, limbs - idle)


def previous_frame(problem: Problem, limbs: Limbs, was: NDArray, became: NDArray) -> NDArray | None:
    """Carry over, and if need be exaggerate, the correction that took the previous frame from `was` to `became`."""
    correction = differences(was, became)
    offers = [turned(problem.target, gain * correction) for gain in (1.05, 1.3)]
    offers += [became, turned(became, 0.3 * correction), turned(problem.target, 2.5 * correction)]
    return _limb_by_limb(problem, limbs, problem.target, offers if correction.any() else [became])


def nearest_keypose(problem: Problem, limbs: Limbs, keyposes: NDArray) -> NDArray | None:
    """Take the colliding limbs from the keyposes (K, 22, 3, 3), nearest first."""
    poses = [problem.mix(limbs, np.concatenate([key, problem.target[SHARED_JOINTS:]])) for key in keyposes]
    nearest = np.argsort([problem.mean_move(pose) for pose in poses], kind="stable")
    return _limb_by_limb(problem, limbs, problem.target, (poses[i] for i in nearest))


def rest_pose(problem: Problem, limbs: Limbs) -> NDArray | None:
    """Straighten the colliding limbs; failing that, also spread the legs, which a heavy shape needs."""
    straight = identities(len(problem.target))
    spread = np.zeros((len(straight), 3))
    spread[1:3, 2] = 1, -1
    return _limb_by_limb(problem, limbs, problem.target, (turned(straight, a * spread) for a in (0, 0.1, 0.25, 0.5)))
