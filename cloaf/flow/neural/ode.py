"""The CLOAF paper's equation 6 for a batch: a field of velocities, projected onto the joints and integrated.

A state is each body joint's offset c from the target, R = R_target exp(c), so the target is at zero. Time is
s = -log(time left), in which the approach to the target is an even decay and not stiff.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint
from torchdiffeq import odeint, odeint_adjoint

from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.body.skinning import chain

Solver = Literal["dopri5", "rk4", "euler"]
TURNED = slice(1, SHARED_JOINTS)
"""The joints that have an offset."""
RIDGE = 1e-6


class Skeleton(NamedTuple):
    axes: Float[Tensor, "N J 3 3"]
    joints: Float[Tensor, "N J 3"]


class Scene(NamedTuple):
    """What stays fixed during a flow."""

    parents: NDArray[np.int64]
    joints: Float[Tensor, "N J 3"]
    """At rest."""
    target: Float[Tensor, "N J 3 3"]
    free: Float[Tensor, "N 21"]
    """One for the body joints that may turn."""

    def rotations(self, offsets: Float[Tensor, "N 21 3"]) -> Float[Tensor, "N J 3 3"]:
        return self.target @ roma.rotvec_to_rotmat(pad(offsets, (0, 0, 1, len(self.parents) - SHARED_JOINTS)))

    def skeleton(self, offsets: Float[Tensor, "N 21 3"]) -> Skeleton:
        return Skeleton(*chain(self.parents, self.rotations(offsets), self.joints))


class Terms(NamedTuple):
    """A share of the normal equations for the joints' angular velocities: J^T J, and J^T f."""

    metric: Float[Tensor, "N 63 63"]
    pull: Float[Tensor, "N 63"]


class Force(Protocol):
    """A named tuple, so that the adjoint can find its tensors."""

    def terms(self, scene: Scene, now: Skeleton, offsets: Tensor, time: Float[Tensor, " N"]) -> Terms: ...


class Stepping(NamedTuple):
    solver: Solver
    step: float
    """Of the fixed steps, which Dormand-Prince falls back on."""
    adjoint: bool = False
    tolerance: float = 2e-3
    budget: int = 30


class _OverBudgetError(Exception):
    pass


def rates(
    scene: Scene, forces: Sequence[Force], offsets: Tensor, time: Float[Tensor, " N"], strength: Tensor | float = 1.0
) -> Float[Tensor, "N 21 3"]:
    """How fast the offsets change: the least-squares compromise between the forces. `strength` scales the first."""
    now, free = scene.skeleton(offsets), scene.free.repeat_interleave(3, 1)
    (metric, pull), *others = (force.terms(scene, now, offsets, time) for force in forces)
    metric = sum((terms.metric for terms in others), metric)
    pull = sum((terms.pull for terms in others), strength * pull)
    ridge = RIDGE * torch.eye(free.shape[1], device=free.device, dtype=free.dtype)
    spins = torch.linalg.solve_ex(metric * (free[:, None] * free[..., None]) + ridge, (pull * free)[..., None])[0]
    once = torch.linalg.cross(offsets, spins := spins.view_as(offsets))
    return spins + once / 2 + torch.linalg.cross(offsets, once) / 12  # the inverse right Jacobian, to second order


def _apart(tensors: Any) -> Any:
    """A named tuple with a copy of each tensor that has a gradient, or one that leads to another would count twice."""
    return tensors._make(part.clone() if isinstance(part, Tensor) and part.requires_grad else part for part in tensors)


def integrate(
    scene: Scene,
    forces: Sequence[Force],
    first: Float[Tensor, "N 21 3"],
    times: Float[Tensor, " T"],
    how: Stepping,
    strength: Callable[[Tensor], Tensor | float] = lambda time: 1.0,
) -> Float[Tensor, "T N 21 3"]:
    """The offsets at some times, from those at the first.

    Dormand-Prince shares its steps among the rows. In fixed steps, no row has any effect on another.
    """
    by_adjoint = how.adjoint and torch.is_grad_enabled()

    def rate(scene: Scene, forces: Sequence[Force], time: Tensor, offsets: Tensor) -> Tensor:
        with torch.autocast(offsets.device.type, enabled=False):
            return rates(scene, forces, offsets, time.to(offsets).expand(len(offsets)), strength(time))

    if (
        how.solver == "dopri5"
        and (found := _adaptive(rate, [scene, *forces], first, times, how, by_adjoint)) is not None
    ):
        return found
    # Keeping only the states, and differentiating each step on the way back, is the adjoint of the steps themselves.
    # Unlike the adjoint ODE, it stays exact however long they are.
    step = partial(checkpoint, rate, use_reentrant=False, preserve_rng_state=False) if by_adjoint else rate
    method, options = "euler" if how.solver == "euler" else "rk4", {"step_size": how.step * (1 + 1e-6)}
    return odeint(partial(step, scene, forces), first, times, method=method, options=options)


def _adaptive(
    rate: Callable[..., Tensor], fixed: list[Any], first: Tensor, times: Tensor, how: Stepping, by_adjoint: bool
) -> Tensor | None:
    """By Dormand-Prince; None if it runs out of steps. `fixed` is the scene and then the forces."""
    solve, calls, limit = odeint, 0, 2.0 + 6 * how.budget
    if by_adjoint:
        fixed = [_apart(tensors) for tensors in fixed]
        parts = [part for tensors in fixed for part in tensors if isinstance(part, Tensor) and part.requires_grad]
        solve = partial(odeint_adjoint, adjoint_params=parts) if parts else odeint

    def counted(time: Tensor, offsets: Tensor) -> Tensor:
        nonlocal calls
        if (calls := calls + 1) > limit:
            raise _OverBudgetError
        return rate(fixed[0], fixed[1:], time, offsets)

    try:
        options = {"first_step": 0.5, "dtype": first.dtype}
        return solve(counted, first, times, rtol=how.tolerance, atol=how.tolerance, options=options)
    except (_OverBudgetError, AssertionError):  # torchdiffeq asserts that its step has not underflowed
        return None
    finally:
        limit = np.inf  # for the way back
