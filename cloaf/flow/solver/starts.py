"""Clean poses to start a flow from. Each is tested on the person's own shape, and differs only in the given limbs."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import differences, identities, turned
from cloaf.body.skeleton import SHARED_JOINTS, TORSO
from cloaf.flow.solver.articulation import Limbs
from cloaf.flow.solver.problem import Problem

JITTER_TRIES = 64
_SWING = np.zeros((SHARED_JOINTS, 1))
_SWING[[1, 2]], _SWING[[4, 5]], _SWING[[3, 6, 9]], _SWING[[12, 15]] = 0.6, 0.6, 0.4, 0.7
_SWING[[13, 14]], _SWING[[16, 17]], _SWING[[18, 19]] = 0.2, 1.0, 1.0


@lru_cache(256)
def jitters(seed: int, attempt: int, joints: int) -> NDArray:
    """Turns (tries, J, 3) of growing size, in opposite pairs. Every pose gets the same ones, whatever its batch."""
    draws = np.random.default_rng([seed, attempt]).normal(size=(JITTER_TRIES // 2, SHARED_JOINTS, 3)) * _SWING
    sizes = np.minimum(0.06 * 1.2 ** np.arange(JITTER_TRIES // 2), 0.9)[:, None, None]
    pairs = np.stack([draws * sizes, -draws * sizes], 1).reshape(-1, SHARED_JOINTS, 3)
    return np.pad(pairs, ((0, 0), (0, joints - SHARED_JOINTS), (0, 0)))


def _limb_by_limb(problem: Problem, limbs: Limbs, pose: NDArray, offers: Iterable[NDArray]) -> NDArray | None:
    """Give each of `limbs` the offered poses in turn, until it stops colliding; other limbs keep `pose`."""
    colliding = limbs
    for offer in offers:
        pose = problem.mix(colliding, offer, pose)
        blamed = problem.colliding_in(pose)
        if not blamed:
            return pose
        colliding = limbs if TORSO in blamed else blamed & limbs or limbs
    return None


def jitter(
    problem: Problem, limbs: Limbs, seed: int, attempt: int = 0, others: NDArray | None = None
) -> NDArray | None:
    """Turn the colliding limbs at random, further and further."""
    offers = (turned(problem.target, turn) for turn in jitters(seed, attempt, len(problem.target)))
    return _limb_by_limb(problem, limbs, problem.target if others is None else others, offers)


def previous_frame(problem: Problem, limbs: Limbs, was: NDArray, became: NDArray) -> NDArray | None:
    """Carry over, and if need be exaggerate, the correction that took the previous frame from `was` to `became`."""
    correction = differences(was, became)
    offers = [turned(problem.target, gain * correction) for gain in (1.05, 1.3)]
    offers += [became, turned(became, 0.3 * correction), turned(problem.target, 2.5 * correction)]
    return _limb_by_limb(problem, limbs, problem.target, offers if correction.any() else [became])


def nearest_keypose(problem: Problem, limbs: Limbs, keyposes: NDArray) -> NDArray | None:
    """Take the colliding limbs from the keyposes (K, 22, 3, 3), nearest first."""
    poses = [problem.mix(limbs, np.concatenate([key, problem.target[SHARED_JOINTS:]])) for key in keyposes]
    nearest = np.argsort([problem.moves(pose).mean() for pose in poses], kind="stable")
    return _limb_by_limb(problem, limbs, problem.target, (poses[i] for i in nearest))


def rest_pose(problem: Problem, limbs: Limbs) -> NDArray | None:
    """Straighten the colliding limbs; failing that, also spread the legs, which a heavy shape needs."""
    straight = identities(len(problem.target))
    spread = np.zeros((len(straight), 3))
    spread[1:3, 2] = 1, -1
    return _limb_by_limb(problem, limbs, problem.target, (turned(straight, a * spread) for a in (0, 0.1, 0.25, 0.5)))
