"""Integrating an ODE for a batch: in fixed steps by hand, or by torchdiffeq's Dormand-Prince."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

from torch import Tensor, is_grad_enabled
from torch.utils.checkpoint import checkpoint
from torchdiffeq import odeint, odeint_adjoint

Solver = Literal["dopri5", "rk4", "euler"]
C = TypeVar("C", bound=tuple)
DOPRI5_STAGES = 6


class Stepping(NamedTuple):
    """How to integrate."""

    solver: Solver
    step: float
    """The longest fixed step. Dormand-Prince falls back on RK4 with such steps."""
    adjoint: bool = False
    tolerance: float = 2e-3
    """Dormand-Prince's, relative and absolute."""
    budget: int = 30
    """The most steps that Dormand-Prince may take."""


class _OverBudgetError(Exception):
    pass


def integrate(
    velocity: Callable[[C, float | Tensor, Tensor], Tensor],
    constants: C,
    state: Tensor,
    span: tuple[float, float],
    stepping: Stepping,
    first_velocity: Tensor | None = None,
) -> Tensor:
    """Return the state at the end of a span of time, where d(state)/dt = `velocity(constants, time, state)`.

    Dormand-Prince shares its steps among the rows. In fixed steps, no row has any effect on another.

    Args:
        constants: nested named tuples with every tensor that needs a gradient, so that the adjoint can find them.
        first_velocity: the velocity at the start, if the caller has it already.
    """
    by_adjoint = stepping.adjoint and is_grad_enabled()
    if stepping.solver == "dopri5":
        end = _dormand_prince(velocity, constants, state, span, stepping, by_adjoint)
        if end is not None:
            return end

    right_hand_side = partial(velocity, constants)
    if by_adjoint:
        # Keeping only the states, and differentiating each step on the way back, is the adjoint of the steps
        # themselves. Unlike the adjoint ODE, it stays exact however long they are.
        right_hand_side = partial(checkpoint, right_hand_side, use_reentrant=False, preserve_rng_state=False)
    duration = span[1] - span[0]
    num_steps = math.ceil(duration / stepping.step - 1e-6)
    step = duration / num_steps
    for number in range(num_steps):
        time = span[0] + number * step
        k1 = first_velocity if number == 0 and first_velocity is not None else right_hand_side(time, state)
        if stepping.solver == "euler":
            state = state.add(k1, alpha=step)
        else:
            k2 = right_hand_side(time + step / 2, state + step / 2 * k1)
            k3 = right_hand_side(time + step / 2, state + step / 2 * k2)
            k4 = right_hand_side(time + step, state + step * k3)
            state = state + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return state


def _dormand_prince(
    velocity: Callable[[C, float | Tensor, Tensor], Tensor],
    constants: C,
    state: Tensor,
    span: tuple[float, float],
    stepping: Stepping,
    by_adjoint: bool,
) -> Tensor | None:
    """Return the state at the end of the span, or None if that takes more steps than the budget."""
    solve = odeint
    if by_adjoint:
        constants = _cloned(constants)  # A tensor that was made from another of them would count twice.
        solve = partial(odeint_adjoint, adjoint_params=list(_needing_gradients(constants)))
    calls_left = 2.0 + DOPRI5_STAGES * stepping.budget

    def counted_velocity(time: Tensor, state: Tensor) -> Tensor:
        """Return the velocity, unless the budget of steps has been spent."""
        nonlocal calls_left
        calls_left -= 1
        if calls_left < 0:
            raise _OverBudgetError
        return velocity(constants, time, state)

    options = {"first_step": 0.5, "dtype": state.dtype}
    tolerances = {"rtol": stepping.tolerance, "atol": stepping.tolerance}
    try:
        return solve(counted_velocity, state, state.new_tensor(span), options=options, **tolerances)[-1]
    except (_OverBudgetError, AssertionError):  # torchdiffeq asserts that its step has not underflowed.
        return None
    finally:
        calls_left = math.inf  # The way back has no budget.


def _cloned(value: Any) -> Any:
    """Return nested named tuples with a clone of each tensor that needs a gradient."""
    if isinstance(value, Tensor) and value.requires_grad:
        return value.clone()
    return value._make(map(_cloned, value)) if hasattr(value, "_make") else value


def _needing_gradients(value: Any) -> Iterator[Tensor]:
    """Yield the tensors in nested named tuples that need a gradient."""
    if isinstance(value, Tensor) and value.requires_grad:
        yield value
    elif hasattr(value, "_make"):
        for part in value:
            yield from _needing_gradients(part)
