"""The flow's ODE: CLOAF's equation 6, with contacts.

It starts at the colliding pose itself, and lasts one unit of time for each of `PHASES`. At the start of each unit, a
search chooses the contacts. At first those are between spheres, which find the way out of a deep collision. Then they
are on the skin, which says where to stop. Meanwhile the field draws the body back to where it began, ever more weakly.
A unit of time is one Gauss-Newton step on the contacts, so Euler's method needs no more steps than that.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from cloaf.body.per_device import without_autocast
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.body.skinning import blend, identity
from cloaf.flow.contacts import on_skin, on_spheres
from cloaf.flow.contacts.model import ContactModel
from cloaf.flow.contacts.on_skin import SkinPairs
from cloaf.flow.contacts.on_spheres import SpherePairs
from cloaf.flow.contacts.record import Contacts, joint_velocities
from cloaf.flow.kinematics import Offsets, PosedSkeletons, Skeletons, directional_jacobian
from cloaf.flow.ode import Stepping, integrate
from cloaf.flow.projected_field import ProjectedField


class Phase(NamedTuple):
    """The settings of one unit of time."""

    with_spheres: bool
    stiffness: float
    """The weight of a contact's row, against the mean squared speed of the vertices."""
    field_strength: float


PHASES = (
    Phase(with_spheres=True, stiffness=0.15, field_strength=0.0),
    Phase(with_spheres=True, stiffness=0.2, field_strength=0.2),
    Phase(with_spheres=True, stiffness=0.4, field_strength=0.5),
    Phase(with_spheres=True, stiffness=0.5, field_strength=0.4),
    Phase(with_spheres=False, stiffness=1.2, field_strength=0.1),
    Phase(with_spheres=False, stiffness=3.0, field_strength=0.04),
    Phase(with_spheres=False, stiffness=6.0, field_strength=0.0),
)
"""Contacts stiffen as they become fewer and agree better. The last unit has no field, and so only opens contacts."""
CLEARANCE_M = 0.003
"""The gap that a pushed contact asks for. Edges can cross where no vertex is under a face, so it cannot be zero."""
VISCOSITY = 2.5e-4
"""What a radian per unit of time costs, which keeps each step near to where it was linearised."""


class FlowConstants(NamedTuple):
    """What stays fixed during a flow."""

    model: ContactModel
    skeletons: Skeletons
    target: PosedSkeletons
    vertices: Float[Tensor, "N 3 V"]
    """Shaped and at rest, as are the spheres' centres."""
    centres: Float[Tensor, "N 3 M"]
    radii: Float[Tensor, "N 1 M"]
    jtj: Float[Tensor, "N 63 63"]
    """J^T J at the target, with the damping: the mean squared move of the vertices that offsets cause."""
    viscous_jtj: Float[Tensor, "N 63 63"]
    margin: float
    learned_field: ProjectedField | None = None


class Stage(NamedTuple):
    """What stays fixed for one unit of time."""

    batch: FlowConstants
    pairs: SpherePairs | SkinPairs
    phase: Phase


class _State(NamedTuple):
    """The bodies at some offsets."""

    offsets: Offsets
    posed: PosedSkeletons
    points: Float[Tensor, "N 3 P"]
    """The spheres' centres, or else the vertices before skinning."""


def flow_constants(
    model: ContactModel,
    rotations: Float[Tensor, "N J 3 3"],
    betas: Float[Tensor, "N B"],
    camera_centres: Float[Tensor, "N 3"] | None,
    depth_weight: float,
    margin: float,
) -> FlowConstants:
    """Return the flow's constants, for rotations with no root and camera centres in the pelvis's frame."""
    skeletons = Skeletons.of(model.tree, rotations, model.mesh.rest_joints(betas))
    posed = skeletons.pose(model.tree)
    # Correctives are too small to matter to J^T J.
    points = blend(model.samples.shaped(betas), model.samples.weights, posed.skinning)
    shares = model.samples.weights @ model.tree.carried
    screws = posed.screws()
    num_points = len(shares)

    axes = identity(3, points).repeat_interleave(num_points, dim=1).expand(len(points), -1, -1)
    jacobian = directional_jacobian(screws, points.repeat(1, 1, 3), axes, shares.repeat(3, 1))
    jtj = torch.baddbmm(model.damping, jacobian.mT, jacobian, alpha=1 / num_points)
    if camera_centres is not None:
        # A point's move is weighed by I - (1 - w) r r^T, where r is the camera's ray through it.
        rays = normalize(points - camera_centres[..., None], dim=1)
        along_rays = directional_jacobian(screws, points, rays, shares)
        jtj = torch.baddbmm(jtj, along_rays.mT, along_rays, alpha=-(1 - depth_weight) / num_points)
    viscous_jtj = jtj.add(identity(jtj.shape[1], jtj), alpha=VISCOSITY)
    centres, radii = model.spheres.shaped(betas)
    return FlowConstants(model, skeletons, posed, model.mesh.shaped(betas), centres, radii, jtj, viscous_jtj, margin)


def end_offsets(batch: FlowConstants, stepping: Stepping) -> Offsets:
    """Return the offsets from the target at which the flow ends."""
    offsets = batch.jtj.new_zeros(len(batch.jtj), SHARED_JOINTS - 1, 3)
    # The search poses the bodies. The first fixed step reuses that, unless the adjoint is to keep no graph.
    is_reused = stepping.solver != "dopri5" and not stepping.adjoint
    for number, phase in enumerate(PHASES):
        with torch.set_grad_enabled(is_reused and torch.is_grad_enabled()):
            posed = batch.skeletons.pose(batch.model.tree, offsets) if number else batch.target
            state = _state_at(batch, offsets, posed, phase.with_spheres)
        stage = Stage(batch, _find_pairs(batch, state, phase.with_spheres), phase)
        first_velocity = _velocity_at(stage, number, state) if is_reused else None
        offsets = integrate(velocity, stage, offsets, (number, number + 1), stepping, first_velocity)
    return offsets


def velocity(stage: Stage, time: float | Tensor, offsets: Offsets) -> Offsets:
    """Return the right-hand side of CLOAF's equation 6, in radians per unit of time."""
    with without_autocast(offsets):  # The adjoint calls this during the backward pass.
        posed = stage.batch.skeletons.pose(stage.batch.model.tree, offsets)
        state = _state_at(stage.batch, offsets, posed, stage.phase.with_spheres)
        return _velocity_at(stage, time, state)


def _state_at(batch: FlowConstants, offsets: Offsets, posed: PosedSkeletons, with_spheres: bool) -> _State:
    """Return the bodies at some offsets, with the points that this phase's contacts need."""
    model = batch.model
    if with_spheres:
        return _State(offsets, posed, blend(batch.centres, model.spheres.weights, posed.skinning))
    return _State(offsets, posed, model.mesh.corrected(batch.vertices, posed.rotations))


@torch.no_grad()
def _find_pairs(batch: FlowConstants, state: _State, with_spheres: bool) -> SpherePairs | SkinPairs:
    """Return the pairs of spheres, or of vertices and faces, that may be in contact during a phase."""
    model = batch.model
    if with_spheres:
        return on_spheres.find_pairs(state.points, batch.radii, model.allowed_overlaps)
    return on_skin.find_pairs(model.patches, blend(state.points, model.mesh.weights, state.posed.skinning))


def _contacts(stage: Stage, state: _State) -> Contacts:
    """Return the contacts between a phase's pairs, measured at the current offsets."""
    batch = stage.batch
    model = batch.model
    if isinstance(stage.pairs, SpherePairs):
        return on_spheres.sphere_contacts(stage.pairs, state.points, batch.radii, model.sphere_shares)
    return on_skin.skin_contacts(model, stage.pairs, state.points, state.posed, CLEARANCE_M + batch.margin)


def _velocity_at(stage: Stage, time: float | Tensor, state: _State) -> Offsets:
    """Return `velocity` for bodies that have been posed already."""
    batch = stage.batch
    if batch.learned_field is None:
        # In the direct field each point heads straight for its place in the target, and J-dagger makes that a spring.
        wanted = state.offsets * -stage.phase.field_strength
    else:
        wanted = batch.learned_field.velocity(time, state.offsets) * stage.phase.field_strength
    # The field is f = J w, where w is the wanted angular velocity, so J^T f = J^T J w.
    jtf = torch.bmm(batch.jtj, wanted.view(len(wanted), -1, 1))
    contacts = _contacts(stage, state)
    omega = joint_velocities(state.posed.screws(), batch.viscous_jtj, jtf, contacts, stage.phase.stiffness)
    # To first order in the offsets, this turns angular velocities into their rates.
    return omega.add(torch.linalg.cross(state.offsets, omega), alpha=0.5)
