"""The repair as a step in torch's graph.

A converged repair satisfies the KKT conditions of its descent. Differentiating those implicitly gives the gradient,
without going back through the steps.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.blocks import to_blocks
from cloaf.body.rotations import identities, right_jacobians, to_rotvecs
from cloaf.collision.posing import ReferencePose
from cloaf.collision.rows import as_numpy
from cloaf.repair.batch import Batch, Rounding
from cloaf.repair.repairer import Repair
from cloaf.solver.sensitivity import KKTSystem
from cloaf.threads import threaded_map


def rounding_of(poses: Tensor) -> Rounding:
    """Return a function that gives values as a tensor of the poses' type will hold them."""
    return lambda values: as_numpy(torch.from_numpy(values).to(poses.dtype))


class RepairedPoses(torch.autograd.Function):
    """The poses (N, D) of a batch that has been repaired, as a differentiable function of its input."""

    @staticmethod
    def forward(ctx: Any, poses: Tensor, batch: Batch, repairs: dict[int, Repair]) -> Tensor:
        """Return the batch's results, with the device and dtype of its input `poses`."""
        ctx.batch = batch
        ctx.repairs = repairs
        return torch.tensor(batch.poses).to(poses)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, None, None]:
        """Return the gradient (N, D) of the input. A row that was not repaired passes its own straight through."""
        gradients = grad_output.detach().cpu().double().numpy().copy()
        rows = [row for row in ctx.repairs if gradients[row].any()]

        def pull_back(row: int) -> NDArray:
            return _input_gradient(ctx.batch, row, ctx.repairs[row], gradients[row])

        for row, gradient in zip(rows, threaded_map(pull_back, rows, ctx.batch.settings.threads), strict=True):
            gradients[row] = gradient
        return torch.from_numpy(gradients).to(grad_output), None, None


def _input_gradient(batch: Batch, row: int, repair: Repair, output_gradient: NDArray) -> NDArray:
    """Return the gradient (D,) of a row's input, given that of its repaired pose."""
    problem = batch.problem(row)
    input_rotvecs = batch.rows.rotvecs[row]
    is_free = batch.articulation.joints_of(repair.limbs)
    free_columns = np.flatnonzero(np.repeat(is_free, 3))
    # Any reference pose gives the same surface, and the rest pose needs no pass over the correctives.
    model = batch.articulation.collider.model
    rest_pose = ReferencePose(identities(len(input_rotvecs)), problem.rest, to_blocks(model.rig, problem.rest))
    kkt = KKTSystem(model, rest_pose, repair.rotations, problem.goal(is_free), repair.contacts, repair.multipliers)

    # The solver works in the tangent space of each joint, and SO(3)'s right Jacobian leads there from axis-angle.
    # So the chain rule runs from the output's axis-angle, through both tangent spaces, to the input's axis-angle.
    output_rotvecs = to_rotvecs(repair.rotations, input_rotvecs)[is_free]
    inverse_jacobians = np.linalg.inv(right_jacobians(output_rotvecs))
    solution_gradient = (output_gradient[free_columns].reshape(-1, 1, 3) @ inverse_jacobians).ravel()
    target_gradient = solution_gradient @ kkt.solution_jacobian(repair.converged)
    through_solver = (target_gradient.reshape(-1, 1, 3) @ right_jacobians(input_rotvecs)).ravel()

    # Joints that were not free are also copied to the output, so they keep their own gradient beside this one.
    gradient = output_gradient.copy()
    gradient[free_columns] = 0
    # The root turns the body against the camera's rays. Without a camera, its share is only rounding error.
    has_camera = problem.camera.depth_weight != 1
    columns = slice(0 if has_camera else 3, batch.rows.width)
    gradient[columns] += through_solver[columns]
    return gradient
