"""The checked descent: from a clean pose towards a goal, through clean poses only.

Each step w, in radians about the n free axes, solves this quadratic programme, whose terms are those of `projection`:

    minimise  w^T (J^T J) w / 2 - gain (J^T f)^T w    subject to  gaps + C w >= margin

With no contacts and a gain of 1, that is CLOAF's equation 5. The *gain* slows the field until no point moves further
than a trust radius. A step's *length* is the furthest that it moves a sample point.

The step is then put to the exact test. If it fails, it is not taken: the triangles that crossed become contacts, and
the programme is solved again. So only the few contacts that matter are ever measured, and whenever the budget runs out
the pose is clean.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.contacts import add_nearest_contacts, closest_contact
from cloaf.collision.posing import CollisionModel, PosedMesh, ReferencePose, pose_mesh, pose_skeleton, pose_vertex
from cloaf.collision.search import Hits, search
from cloaf.native import helper, inlined, int64, noalloc_kernel
from cloaf.solver.projection import (
    SUM_ROWS,
    ContactSet,
    Goal,
    NormalEquations,
    apply_step,
    build_normal_equations,
    largest_move,
    linearise_contacts,
)
from cloaf.solver.qp import QPWorkspace, cholesky, inner, solve_lower, solve_qp, solve_upper

MARGIN_M = 3e-4
"""The gap left between limbs that press on each other."""
MARGIN_PER_LENGTH = 0.1
"""Long steps stray further from their linearisation, so they keep this share of their length as their margin."""
KEEP_MARGINS = 1.2
"""An inactive contact is forgotten once its gap is this many margins wide."""
METRES_PER_RADIAN = 0.1
"""A rotation of one radian counts as a move this long, which bounds twists that move no sample point far."""
MIN_LEVER_M = 0.02
"""A contact that the free joints open more slowly than this per radian is not opened, and may close a little."""
QP_ATTEMPTS = 6
PATIENCE = 40
"""After so many steps, the largest trust radius shrinks with each one."""


class Tolerances(NamedTuple):
    """How closely and for how long a descent works."""

    margin: float  # the metres that are left between surfaces that press on each other
    tolerance: float  # it stops once a step is shorter than this many metres
    budget: int  # the most runs of the exact test
    max_step: float = 0.02  # no point moves more metres in one step, so that no limb can tunnel through another


COARSE = Tolerances(MARGIN_M, 4e-4, 150)
"""With these, a descent ends within a fraction of a millimetre of where it would converge."""


class Workspace(NamedTuple):
    """The buffers of a descent with n free axes."""

    equations: NormalEquations
    known: ContactSet
    qp: QPWorkspace
    step: NDArray  # (n,) radians
    previous_step: NDArray  # (n,)

    @staticmethod
    def allocate(num_axes: int, num_joints: int, num_samples: int, max_contacts: int) -> "Workspace":
        """Return a workspace of these sizes, filled with zeros."""
        equations = NormalEquations(
            jtf=np.zeros(num_axes),
            jtj=np.zeros((num_axes, num_axes)),
            points=np.zeros((num_samples, 3)),
            sums=np.zeros((SUM_ROWS * num_joints, 3)),
        )
        known = ContactSet(
            contacts=np.zeros((max_contacts, 5), np.int64),
            keys=np.zeros(max_contacts),
            gaps=np.zeros(max_contacts),
            jacobian=np.zeros((max_contacts, num_axes)),
        )
        qp = QPWorkspace.allocate(num_axes, max_contacts)
        return Workspace(equations, known, qp, np.zeros(num_axes), np.zeros(num_axes))


@noalloc_kernel
def checked_descent(
    model: CollisionModel,
    reference: ReferencePose,
    goal: Goal,
    tolerances: Tolerances,
    hessian_factor: NDArray,
    meshes: tuple[PosedMesh, PosedMesh],
    hits: Hits,
    workspace: Workspace,
    num_contacts: int,
    path: NDArray,
) -> tuple[int, int, bool]:
    """Descend from the clean pose `path[0]`, and return the numbers of steps and of contacts, and whether it converged.

    Args:
        hessian_factor: empty, or the Cholesky factor (n, n) of a Hessian that replaces J^T J near convergence.
        meshes: one for the current pose, and one for the pose that is being tested.
        num_contacts: so many contacts are in the workspace already, as a hint of what will touch.
        path: (budget + 1, J, 3, 3), which receives the pose after each step.
    """
    mesh, trial_mesh = meshes
    base_shape = reference.corrected
    min_margin, tolerance, budget, max_radius = tolerances
    radius = max_radius  # This is the trust radius, in metres.
    margin = min_margin
    # A hint or a Hessian means that the start is near the end, so the first margin is that of a short step.
    length = 0.0 if num_contacts or len(hessian_factor) else max_radius
    gain = 1.0
    num_steps = int64(0)
    num_hits = int64(0)
    num_rejections = 0  # since the last step that was taken

    for num_tests in range(budget + 1):
        # 1. Linearise, if the pose is new.
        rotations = path[num_steps]
        if num_rejections == 0:
            _linearise_field(model, reference, goal, rotations, hessian_factor, mesh, workspace.equations)
            linearise_contacts(
                model, base_shape, rotations, mesh, goal.columns, workspace.known, int64(0), num_contacts
            )
            if num_tests > 0:
                num_contacts = _forget_contacts(workspace, num_contacts, KEEP_MARGINS * margin)

        # 2. Learn from the last test: what crossed if it failed, and else what came well within the margin.
        reach = np.inf if num_rejections else margin - min(tolerance, margin / 4)
        num_old = num_contacts
        num_contacts = _learn_contacts(workspace, num_old, hits, num_hits, reach + model.spacing.gap)
        linearise_contacts(model, base_shape, rotations, mesh, goal.columns, workspace.known, num_old, num_contacts)
        has_learned = num_contacts > num_old

        # 3. Stop, or adapt the trust radius and the margin.
        if num_rejections:
            if num_rejections > 2 or not has_learned:  # New contacts alone are not helping.
                radius = length / 2
            if radius < tolerance / 4:
                break
        elif num_tests > 0:
            is_settled = margin == min_margin and (not has_learned or gain < 1)
            is_unhindered = gain == 1 and num_contacts == 0
            if length < tolerance and (is_settled or is_unhindered):
                return num_steps, num_contacts, gain == 1  # A step that had to be slowed is short for another reason.
            last_length = max(length, tolerance)
            radius, max_radius = _next_radii(workspace, num_steps, radius, max_radius, last_length, is_settled)
        if num_tests == budget:
            break
        if num_rejections == 0:
            margin = max(MARGIN_PER_LENGTH * min(length, radius), min_margin)

        # 4. Solve for a step, and cut it to the trust radius.
        length, gain = _solve_step(model, mesh, goal, workspace, num_contacts, margin, radius)
        if not length < np.inf:  # This also catches NaN.
            break
        fraction = radius / length if length > radius else 1.0
        apply_step(goal.columns, workspace.step, fraction, rotations, path[num_steps + 1])
        length = min(length, radius)

        # 5. Test it.
        pose_mesh(model, reference, path[num_steps + 1], trial_mesh)
        num_hits, has_crossing = search(model, base_shape, trial_mesh, margin, np.bool_(False), hits)
        num_hits = min(num_hits, len(hits.keys))
        if has_crossing:
            _crossings_to_contacts(model, reference, mesh, hits, num_hits)
            num_rejections += 1
        else:
            num_steps += 1
            num_rejections = 0
    return num_steps, num_contacts, False


@inlined
def _linearise_field(
    model: CollisionModel,
    reference: ReferencePose,
    goal: Goal,
    rotations: NDArray,
    hessian_factor: NDArray,
    mesh: PosedMesh,
    equations: NormalEquations,
) -> None:
    """Pose the skeleton, and leave the Hessian's Cholesky factor L in `equations.jtj` and L^-1 J^T f in its `jtf`."""
    jtf, jtj, _, _ = equations
    num_axes = len(jtf)
    pose_skeleton(model.rig, reference, rotations, mesh)
    for i in range(num_axes):
        for j in range(num_axes):
            jtj[i, j] = 0.0
    build_normal_equations(model.rig.parents, model.rig.slides, mesh.transforms, rotations, goal, equations)
    if len(hessian_factor):
        for i in range(num_axes):
            for j in range(num_axes):
                jtj[i, j] = hessian_factor[i, j]
    else:
        cholesky(jtj, int64(0), num_axes)
    solve_lower(jtj, jtf, num_axes)


@inlined
def _forget_contacts(workspace: Workspace, num_contacts: int, max_gap: float) -> int:
    """Keep the contacts that are active or narrower than `max_gap` metres, and return their number."""
    contacts, keys, gaps, jacobian = workspace.known
    multipliers = workspace.qp.multipliers
    num_kept = 0
    for k in range(num_contacts):
        if multipliers[k] > 0 or gaps[k] < max_gap:
            for i in range(5):
                contacts[num_kept, i] = contacts[k, i]
            for i in range(jacobian.shape[1]):
                jacobian[num_kept, i] = jacobian[k, i]
            keys[num_kept] = keys[k]
            gaps[num_kept] = gaps[k]
            multipliers[num_kept] = multipliers[k]
            num_kept += 1
    return num_kept


@inlined
def _learn_contacts(workspace: Workspace, num_old: int, hits: Hits, num_hits: int, max_distance: float) -> int:
    """Add the nearest hits within `max_distance` metres to the known contacts, as inactive, and return their number."""
    known = workspace.known
    count = add_nearest_contacts(known.contacts, known.keys, num_old, hits.pairs, hits.keys[:num_hits], max_distance)
    for k in range(num_old, count):
        workspace.qp.multipliers[k] = 0.0
    return count


@helper
def _next_radii(
    workspace: Workspace, num_steps: int, radius: float, max_radius: float, length: float, is_settled: bool
) -> tuple[float, float]:
    """Return the trust radius and its ceiling in metres after a step of some length, and remember that step."""
    step = workspace.step
    previous = workspace.previous_step
    size = len(step)
    norms = np.sqrt(inner(step, step, size) * inner(previous, previous, size))
    has_reversed = num_steps > 1 and inner(step, previous, size) < -0.5 * norms  # It turned by over 120 degrees.
    for i in range(size):
        previous[i] = step[i]

    # Going back and forth, or on and on, lowers the ceiling for good, which ends any cycle.
    if has_reversed:
        max_radius *= 0.75
    elif num_steps > PATIENCE:
        max_radius *= 0.95
    if has_reversed and is_settled:
        return length / 2, max_radius
    return min(2 * radius, max_radius), max_radius


@inlined
def _solve_step(
    model: CollisionModel,
    mesh: PosedMesh,
    goal: Goal,
    workspace: Workspace,
    num_contacts: int,
    margin: float,
    radius: float,
) -> tuple[float, float]:
    """Solve the QP for `workspace.step` and its multipliers, and return the step's length in metres and its gain.

    If the length still exceeds the trust radius, the caller must cut the step, and the gain allows for that.
    """
    equations, known, qp, step, _ = workspace
    num_axes = len(step)
    for k in range(num_contacts):
        # The bound is how far the contact must open or, if negative, how far it may close.
        if inner(known.jacobian[k], known.jacobian[k], num_axes) < MIN_LEVER_M**2:
            qp.bounds[k] = min(margin / 4 - known.gaps[k], 0.0)
        else:
            qp.bounds[k] = margin - known.gaps[k]
        for i in range(num_axes):
            qp.normals[k, i] = known.jacobian[k, i]
        solve_lower(equations.jtj, qp.normals[k], num_axes)

    gain = 1.0
    length = 0.0
    for attempt in range(QP_ATTEMPTS):
        is_feasible = solve_qp(qp, equations.jtf, gain, num_axes, num_contacts, step)
        solve_upper(equations.jtj, step, num_axes)
        length = largest_move(model.rig.parents, model.rig.slides, mesh.transforms, goal, equations, step)
        for i in range(num_axes):
            if not length >= METRES_PER_RADIAN * abs(step[i]):  # Unlike `max`, this passes a NaN on.
                length = METRES_PER_RADIAN * abs(step[i])
        if (is_feasible and length <= radius) or attempt == QP_ATTEMPTS - 1:
            break
        # Slow the field rather than the step, so that the contacts still regain their margin.
        if is_feasible:
            gain *= 0.9 * radius / length
        # If that keeps failing, opening the contacts is itself too long a move. If it is impossible, only hold them.
        if not is_feasible or attempt >= 2:
            for k in range(num_contacts):
                if qp.bounds[k] > 0:
                    qp.bounds[k] *= 0.25 if is_feasible else 0.0

    # The multipliers are reported for the field at its full strength.
    for k in range(num_contacts):
        qp.multipliers[k] /= gain
    return length, gain * radius / length if length > radius else gain


@inlined
def _crossings_to_contacts(
    model: CollisionModel, reference: ReferencePose, mesh: PosedMesh, hits: Hits, num_hits: int
) -> None:
    """Replace the pairs of faces that crossed in a trial by their closest contacts in the clean pose of `mesh`."""
    faces = model.clusters.faces
    for k in range(num_hits):
        for corner in range(6):
            face = hits.pairs[k, corner // 3]
            pose_vertex(model.rig, reference.corrected, mesh, int64(faces[face, corner % 3]))
        contact, key = closest_contact(mesh.vertices, faces, hits.pairs[k, 0], hits.pairs[k, 1], np.inf)
        hits.keys[k] = key
        for i in range(5):
            hits.pairs[k, i] = contact[i]
