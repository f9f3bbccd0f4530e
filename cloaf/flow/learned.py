"""A trained field: loading it, and following it from a clean pose as the checked steps' guide."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import get_args

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.per_device import PerDevice, without_autocast
from cloaf.body.rotations import apply_rotvecs, relative_rotvecs
from cloaf.body.skeleton import SHARED_JOINTS, descendants
from cloaf.errors import InputError
from cloaf.flow.kinematics import TURNED
from cloaf.flow.network import FieldSizes, FieldTarget, VelocityField
from cloaf.flow.ode import Solver, Stepping, integrate
from cloaf.flow.projected_field import TIME_FLOOR, ProjectedField, time_at
from cloaf.io.configs import validate
from cloaf.io.weights import read_weights
from cloaf.paths import ASSETS
from cloaf.solver.problem import Problem

SPAN = math.log((1 + TIME_FLOOR) / TIME_FLOOR)
"""The ODE's time from a start to its target."""


@dataclass(frozen=True, eq=False)
class LearnedField:
    """A trained field and the way to integrate it. Get one from `load_field`."""

    network: VelocityField
    body: Body
    source: str
    stepping: Stepping

    @cached_property
    def _networks(self) -> PerDevice[VelocityField]:
        return PerDevice(self.network)

    def on_batch(self, rotations: Float[Tensor, "N J 3 3"], betas: Float[Tensor, "N B"]) -> ProjectedField:
        """Internal: return the field that leads a batch of bodies to these target rotations."""
        network = self._networks.like(rotations)
        rest_points, rest_joints = self.body.unposed(rotations, betas, network.vertex_ids)
        all_free = rotations.new_ones(len(rotations), SHARED_JOINTS - 1)
        target = FieldTarget(self.body.parents, rest_joints, rotations, all_free)
        weights = torch.from_numpy(network.skinning_weights).to(rest_points)
        return ProjectedField.of(network, target, rest_points, weights)

    def integrate(self, rest: NDArray, target: Tensor, start: NDArray, free: NDArray, waypoints: int) -> Tensor:
        """Return one body's offsets (waypoints, 21, 3) in radians, at even times from offsets `start` to the end.

        They are differentiable in the target rotations (J, 3, 3). `rest` is the body's vertices and joints at rest.
        One pose goes alone, so that its adaptive steps, and so its result, depend on no other.
        """
        network = self._networks.like(target)
        parents = self.body.parents

        def as_batch(array: NDArray) -> Tensor:
            return torch.tensor(array[None]).to(target)

        # The points that no free joint carries add nothing to J^T f.
        carried_shares = network.skinning_weights @ descendants(parents)[TURNED].T
        is_moved = carried_shares[:, free].any(axis=1)
        rest_points = as_batch(rest[network.vertex_ids[is_moved]])
        weights = torch.tensor(network.skinning_weights[is_moved]).to(target)
        field_target = FieldTarget(parents, as_batch(rest[-len(parents) :]), target[None], as_batch(free))
        field = ProjectedField.of(network, field_target, rest_points, weights)

        path = [as_batch(start)]
        times = time_at(torch.linspace(1, 0, waypoints + 1, dtype=torch.float64))
        for span in pairwise(times.tolist()):
            path.append(integrate(ProjectedField.velocity, field, path[-1], span, self.stepping))
        offsets = torch.cat(path[1:])
        if not offsets.isfinite().all():
            raise InputError(f"{self.source}: the field returns NaN; train it again, or use the direct field")
        return offsets

    def route(
        self, problem: Problem, target: Tensor, start: NDArray, free: NDArray[np.bool_], count: int = 3
    ) -> tuple[Tensor, list[NDArray]]:
        """Return the last offsets (21, 3), and `count` poses (J, 3, 3) on the way from `start` to the target."""
        is_free = free[TURNED]
        start_offsets = relative_rotvecs(problem.target, start)[TURNED] * is_free[:, None]
        with without_autocast(target):
            offsets = self.integrate(problem.rest, target, start_offsets, is_free, count)
        all_offsets = np.zeros((count, len(start), 3))
        all_offsets[:, TURNED] = offsets.detach().cpu().double().numpy()
        return offsets[-1], [apply_rotvecs(problem.target, waypoint) for waypoint in all_offsets]


def load_field(
    body: Body,
    path: str | Path | None = None,
    *,
    solver: Solver = "dopri5",
    steps: int = 6,
    tolerance: float = 2e-3,
    budget: int = 30,
    adjoint: bool = False,
) -> LearnedField:
    """Return a learned field for `cloaf.untangle` and `interpolate`: weights from `cloaf train`, or the open body's.

    Args:
        solver: adaptive Dormand-Prince, or `rk4` or `euler` with `steps` fixed steps.
        tolerance: Dormand-Prince's, relative and in radians.
        budget: the most Dormand-Prince steps for one pose. One that needs more is redone in fixed steps.
        adjoint: get gradients by the adjoint, which keeps only the states and not the solver's graph.
    """
    if solver not in get_args(Solver) or min(steps, budget) < 1 or not tolerance > 0:
        raise InputError(
            f"cannot integrate with {solver!r}; choose from {', '.join(get_args(Solver))}, with positive settings"
        )
    weights = read_weights(path or ASSETS / "field.safetensors")
    weights.expect("field", body)
    sizes = validate(FieldSizes, weights.header["architecture"], weights.path)
    network = VelocityField(body, sizes)
    weights.load_into(network)
    network.eval().requires_grad_(False)
    stepping = Stepping(solver, SPAN / steps, adjoint, tolerance, budget)
    return LearnedField(network, body, str(weights.path), stepping)


def field_for(choice: str | LearnedField, body: Body) -> LearnedField:
    """Return the shipped field for `learned`, or the user's own field once it is seen to be this body's."""
    if choice == "learned":
        return body.derived("learned field", lambda: load_field(body))
    if not isinstance(choice, LearnedField):
        raise InputError(
            f"the field {choice!r} is unknown; choose `direct`, `learned`, or one from `cloaf.flow.load_field`"
        )
    if choice.body.mesh_id != body.mesh_id:
        raise InputError(
            f"{choice.source}: these weights were made for another body than {body.name}; load them for that one"
        )
    return choice
