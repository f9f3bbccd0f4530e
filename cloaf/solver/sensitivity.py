"""The KKT conditions at the end of a descent: Newton's steps towards them, and how their solution moves with the goal.

Once a descent has converged, the field and the active contacts, with their Lagrange multipliers m, are in balance, and
every active contact sits at the margin:

    J^T f + C^T m = 0,    gaps = margin

Call the two left sides the *residuals*. The implicit function theorem gives the exact derivative of the solution
without going back through the steps. For a change of the goal, the free axes' rotations dw and the multipliers obey

    [  H  -C^T ] [ dw ]
    [ -C    0  ] [ dm ]  =  the change of the residuals while w and m are held,

where H is the Hessian of the Lagrangian. J^T f and C are closed forms. Their own derivatives, which bring in the
surfaces' curvature, are central differences of those.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.blocks import corrected_block
from cloaf.body.rig import BLOCK_SIZE, forward_kinematics, locate_vertex, pose_features, transform_point
from cloaf.body.vectors import row, store
from cloaf.collision.posing import CollisionModel, PosedMesh, ReferencePose, pose_skeleton
from cloaf.native import inlined, int64, noalloc_kernel
from cloaf.simd import store_points
from cloaf.solver.descent import Workspace
from cloaf.solver.projection import Goal, apply_step, build_normal_equations, linearise_contacts
from cloaf.solver.qp import cholesky

NUDGE_RAD = 1e-7
"""The step of the central differences."""
MAX_GAIN = 10.0
"""Before convergence, no rotation of the goal is taken to rotate the end point more than this many times as far."""
CONTACT_PENALTY = 100.0
"""H need be positive only along the active contacts. Adding this times C^T C makes it so across them as well."""
HESSIAN_SHARES = (1.0, 0.9, 0.6, 0.0)
"""Newton's step blends H with J^T J, and takes the first of these shares of H that gives a positive definite matrix."""

# A *nudge* is a tiny rotation about one axis of one joint, in the pose, the goal or both. These are its columns.
JOINT, AXIS, NUDGES_POSE, NUDGES_GOAL = range(4)


class _NudgeBuffers(NamedTuple):
    """The scratch space of `_central_differences`."""

    goal: Goal  # a copy, whose rotations and points are overwritten
    rotations: NDArray  # (J, 3, 3)
    mesh: PosedMesh  # with no groups, as only the contacts' vertices are posed
    own_reference: ReferencePose  # the pose itself, which has its correctives only in the contacts' blocks
    columns: NDArray  # (J,) all -1, except for the one joint that is being nudged
    unit_steps: NDArray  # (3, 3) the identity


class KKTSystem:
    """The KKT conditions at a pose (J, 3, 3), linearised for its active contacts (K, 5) and their multipliers (K,).

    Attributes:
        lagrangian_hessian: H, (n, n).
        jtj: the Gauss-Newton matrix with the joints' springs, (n, n).
        contact_jacobian: C, (K, n) in metres per radian.
    """

    def __init__(
        self,
        model: CollisionModel,
        reference: ReferencePose,
        rotations: NDArray,
        goal: Goal,
        contacts: NDArray,
        multipliers: NDArray,
    ) -> None:
        self.model = model
        self.reference = reference
        self.rotations = rotations
        self.goal = goal
        self.free = goal.columns >= 0
        num_axes = 3 * int(self.free.sum())
        self.workspace = Workspace.allocate(num_axes, len(rotations), len(goal.samples), len(contacts))
        self.workspace.known.contacts[:] = contacts
        self.workspace.qp.multipliers[:] = multipliers

        # The first residual is minus the Lagrangian's gradient.
        derivatives = self._residual_derivatives(np.flatnonzero(self.free), pose=True, goal=False)
        self.lagrangian_hessian = -derivatives[:num_axes]
        # That call has left the terms of the pose itself in the workspace.
        lower = np.tril(self.workspace.equations.jtj)
        self.jtj = lower + np.tril(lower, -1).T
        self.contact_jacobian = self.workspace.known.jacobian

    def newton_factor(self) -> NDArray:
        """Return the Cholesky factor (n, n) for Newton's steps, with as much of the true Hessian as is safe."""
        symmetric = (self.lagrangian_hessian + self.lagrangian_hessian.T) / 2
        hessian = symmetric + CONTACT_PENALTY * np.einsum("ki,kj->ij", self.contact_jacobian, self.contact_jacobian)
        for share in HESSIAN_SHARES:
            factor = np.ascontiguousarray(share * hessian + (1 - share) * self.jtj)
            if _factor_in_place(factor):
                break
        return factor

    def solution_jacobian(self, converged: bool) -> NDArray:
        """Return d(solution)/d(goal), (n, 3 J) in radians per radian, by implicit differentiation.

        Both rotations are about the joints' own axes.
        """
        num_contacts, num_axes = self.contact_jacobian.shape
        # Before convergence the multipliers are unreliable, so the Gauss-Newton matrix stands in for the Hessian.
        hessian = self.lagrangian_hessian if converged else self.jtj
        zeros = np.zeros((num_contacts, num_contacts))
        kkt_matrix = np.block([[hessian, -self.contact_jacobian.T], [-self.contact_jacobian, zeros]])
        # A joint that is not free is a copy of its goal, so it moves in the pose as well.
        rhs = self._residual_derivatives(np.arange(len(self.free)), pose=~self.free, goal=True)
        # Active contacts can be linearly dependent, which makes the matrix singular.
        jacobian = np.linalg.lstsq(kkt_matrix, rhs, rcond=1e-12)[0][:num_axes]
        if converged:
            return jacobian
        left, singular_values, right = np.linalg.svd(jacobian, full_matrices=False)
        return left * np.minimum(singular_values, MAX_GAIN) @ right

    def _residual_derivatives(self, joints: NDArray, pose: NDArray | bool, goal: bool) -> NDArray:
        """Return the residuals' derivatives (n + K, 3 M) as each of M joints rotates in the `pose`, `goal` or both."""
        # The last nudge stays zero. It rotates nothing, and so leaves the workspace with the terms of the pose itself.
        nudges = np.zeros((3 * len(joints) + 1, 4), np.int64)
        by_joint = nudges[:-1].reshape(len(joints), 3, 4)
        by_joint[..., JOINT] = joints[:, None]
        by_joint[..., AXIS] = range(3)
        by_joint[..., NUDGES_POSE] = np.reshape(pose, (-1, 1))
        by_joint[..., NUDGES_GOAL] = goal

        num_joints = len(self.free)
        buffers = _NudgeBuffers(
            goal=self.goal._replace(rotations=self.goal.rotations.copy(), points=self.goal.points.copy()),
            rotations=np.empty((num_joints, 3, 3)),
            mesh=PosedMesh.allocate(self.model.rig, num_groups=0),
            own_reference=ReferencePose(self.rotations, self.reference.rest, np.empty_like(self.reference.corrected)),
            columns=np.full(num_joints, -1),
            unit_steps=np.eye(3),
        )
        num_contacts, num_axes = self.workspace.known.jacobian.shape
        derivatives = np.zeros((len(nudges), num_axes + num_contacts))
        poses = self.rotations, self.goal.rotations
        _central_differences(self.model, self.reference, *poses, nudges, self.workspace, buffers, derivatives)
        return derivatives[:-1].T


@noalloc_kernel
def _central_differences(
    model: CollisionModel,
    reference: ReferencePose,
    rotations: NDArray,
    goal_rotations: NDArray,
    nudges: NDArray,
    workspace: Workspace,
    buffers: _NudgeBuffers,
    derivatives: NDArray,
) -> None:
    """Add to each row of `derivatives` (M, n + K) the derivative of the residuals along one of the nudges (M, 4)."""
    goal, nudged, mesh, own_reference, columns, unit_steps = buffers
    equations, known, qp, _, _ = workspace
    rig = model.rig
    num_axes = len(equations.jtf)
    # Counted from the pose itself, a nudge changes the correctives of only one joint.
    _correct_contacts(model, reference, known.contacts, mesh.features, own_reference)

    for evaluation in range(2 * len(nudges)):
        index = evaluation // 2
        angle = NUDGE_RAD if evaluation % 2 else -NUDGE_RAD
        unit_step = unit_steps[nudges[index, AXIS]]
        columns[nudges[index, JOINT]] = 0
        apply_step(columns, unit_step, angle * nudges[index, NUDGES_POSE], rotations, nudged)
        apply_step(columns, unit_step, angle * nudges[index, NUDGES_GOAL], goal_rotations, goal.rotations)
        columns[nudges[index, JOINT]] = -1
        # The goal's points follow its rotations, and must be put back after the last nudge of those.
        if nudges[index, NUDGES_GOAL] or (index > 0 and nudges[index - 1, NUDGES_GOAL]):
            _pose_goal_points(model, reference, goal, mesh.transforms)

        pose_skeleton(rig, own_reference, nudged, mesh)
        build_normal_equations(rig.parents, rig.slides, mesh.transforms, nudged, goal, equations)
        linearise_contacts(model, own_reference.corrected, nudged, mesh, goal.columns, known, 0, len(known.contacts))
        # The angle has a sign, so the two evaluations add up to (r(+h) - r(-h)) / 2 h.
        for k in range(len(known.contacts)):
            derivatives[index, num_axes + k] += known.gaps[k] / (2 * angle)
            for i in range(num_axes):
                equations.jtf[i] += qp.multipliers[k] * known.jacobian[k, i]
        for i in range(num_axes):
            derivatives[index, i] += equations.jtf[i] / (2 * angle)


@inlined
def _correct_contacts(
    model: CollisionModel, reference: ReferencePose, contacts: NDArray, features: NDArray, result: ReferencePose
) -> None:
    """Give another reference pose its correctives, in the blocks of some contacts (K, 5). `features` is scratch."""
    pose_features(reference.rotations, result.rotations, features)
    for k in range(len(contacts)):
        for corner in range(4):
            block, _ = locate_vertex(model.rig, contacts[k, 1 + corner])
            points = corrected_block(model.rig, reference.corrected, features, block)
            store_points(result.corrected, BLOCK_SIZE * block, points)


@inlined
def _pose_goal_points(model: CollisionModel, reference: ReferencePose, goal: Goal, transforms: NDArray) -> None:
    """Move a goal's points to where its rotations put the samples. `transforms` is scratch space."""
    forward_kinematics(model.rig.parents, model.rig.slides, reference.rest, goal.rotations, transforms)
    for joint in range(len(goal.spans)):
        for s in range(goal.spans[joint, 0], goal.spans[joint, 1]):
            store(goal.points, s, transform_point(transforms, joint, row(goal.samples, s)))


@noalloc_kernel
def _factor_in_place(matrix: NDArray) -> bool:
    """Run `cholesky` from Python. LAPACK's result could depend on its number of threads."""
    return cholesky(matrix, int64(0), len(matrix))
