"""The CLOAF flow as a layer."""

from typing import Literal, NamedTuple

import numpy as np
import roma
import torch
from jaxtyping import Float
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS, descendants
from cloaf.body.skinning import turning_rates
from cloaf.collision import CREASE_M
from cloaf.collision.rows import MAX_ANGLE, MAX_BETA
from cloaf.errors import InputError
from cloaf.flow.neural.contacts import Contacts
from cloaf.flow.neural.folds import allowances
from cloaf.flow.neural.learned import LearnedField, field_for
from cloaf.flow.neural.ode import TURNED, Force, Scene, Skeleton, Stepping, Terms, integrate
from cloaf.flow.neural.spheres import spheres_of
from cloaf.io.assets import shipped_keyposes

Poses = Float[Tensor, "N D"] | Float[Tensor, "N K 3 3"]

DURATION = 10
"""In the ODE's time, a unit of which is about one Gauss-Newton step on the contacts."""
SWELL_M = 0.002
"""The spheres of a body that touches grow by up to this, so it ends with more room than it took to set it off."""
PULL, PULL_SHARE = 0.1, 0.7
"""The field's strength at first, and the share of the time that it lasts."""
DAMPING, TRUNK_DAMPING = 6e-4, {(3, 6, 9): 5e-2, (12, 13, 14, 15): 3e-3}
"""What turning a joint by a radian costs, as a mean squared vertex move in square metres."""


class _Direct(NamedTuple):
    """Each point heads straight for its place in the target. Near the target, J-dagger makes that a spring."""

    metric: Float[Tensor, "N 63 63"]

    def terms(self, scene: Scene, now: Skeleton, offsets: Tensor, time: Tensor) -> Terms:
        return Terms(self.metric, -(self.metric @ offsets.flatten(1)[..., None])[..., 0])


class _Damping(NamedTuple):
    costs: Float[Tensor, " 63"]

    def terms(self, scene: Scene, now: Skeleton, offsets: Tensor, time: Tensor) -> Terms:
        return Terms(self.costs.diag(), torch.zeros_like(self.costs))


class _Tables(NamedTuple):
    weights: Tensor
    shares: Tensor
    mass: Tensor
    clearance: Tensor
    damping: Tensor
    free: Tensor


class NeuralFlow(nn.Module):
    """Moves colliding poses until their limbs are apart: `flow(poses, betas)`. It has nothing to train.

    The batch is one ODE, integrated on the poses' device. It starts at the poses themselves. Contacts between spheres
    that cover the body push limbs apart inside the least squares of J-dagger, while the field draws them back.

    Its end points are nearly always clean, but nothing tests them: for that, use `cloaf.check` or `cloaf.untangle`.
    Steps are fixed and speeds bounded, so a row never affects another's result or cost.

    Args:
        field: `direct`, `learned`, or one from `load_field`, of which only the network is used.
        margin: metres to add to the gap between the spheres, which already stand up to 1 cm out of the surface.
        solver, steps: `euler` or `rk4`, and how many steps. Fewer than the default are unstable.
        adjoint: get gradients by the adjoint, which keeps only the states and not the solver's graph. They are the
            same, for less memory and one more forward pass.
        max_gain: the most by which the flow may amplify a row's gradient; by default there is no limit. A limb that
            starts right through another could leave by either side, and there the true gradient can be thousands of
            times the usual. When training a network, give about 3.
        crease: as for `cloaf.check`.
    """

    def __init__(
        self,
        body: Body,
        *,
        field: Literal["direct", "learned"] | LearnedField = "direct",
        margin: float = 0.0,
        solver: Literal["euler", "rk4"] = "euler",
        steps: int = DURATION,
        adjoint: bool = False,
        max_gain: float | None = None,
        crease: float = CREASE_M,
    ) -> None:
        super().__init__()
        if solver not in ("euler", "rk4") or steps < 1 or not (abs(margin) < 1 and 0 <= crease < np.inf):
            raise InputError(
                f"cannot flow by {solver!r} in {steps} steps, with a margin of {margin} and a crease of {crease}; "
                "choose `euler` or `rk4`, one step or more, and lengths in metres"
            )
        self.body, self.spheres, self.margin, self.crease = body, spheres_of(body, crease), margin, crease
        self.allowances = body.derived(
            ("folds", crease), lambda: allowances(body, self.spheres, shipped_keyposes(), crease)
        )
        self.field = None if field == "direct" else field_for(field, body)
        if max_gain is not None and not max_gain > 0:
            raise InputError(f"max_gain is {max_gain}; give a positive number, or None for the true gradient")
        self.max_gain = max_gain
        self.steps, self.stepping = steps, Stepping(solver, DURATION / steps, adjoint)

    def _tables(self, like: Tensor) -> _Tables:
        def build() -> _Tables:
            spheres, damping, free = self.spheres, np.full(SHARED_JOINTS, DAMPING), np.ones(SHARED_JOINTS)
            for joints, value in TRUNK_DAMPING.items():
                damping[list(joints)] = value
            free[[10, 11]] = 0  # the toes
            clearance = self.margin - self.allowances
            shares = spheres.weights @ descendants(self.body.parents)[TURNED].T
            arrays = spheres.weights, shares, spheres.mass, clearance, damping[TURNED].repeat(3), free[TURNED]
            return _Tables(*(torch.tensor(array, device=like.device, dtype=like.dtype) for array in arrays))

        return self.body.derived(("neural flow", self.margin, self.crease, like.device, like.dtype), build)

    def _start(self, target: Tensor, betas: Tensor) -> tuple[Scene, Contacts]:
        tables, (centres, radii, joints) = self._tables(target), self.spheres.unposed(self.body, target, betas)
        contacts = Contacts(centres, radii, tables.weights, tables.shares, tables.clearance, self.spheres.starts)
        return Scene(self.body.parents, joints, target, tables.free.expand(len(target), -1)), contacts

    def _field(self, scene: Scene, contacts: Contacts, betas: Tensor, still: Tensor) -> Force:
        if self.field is not None:
            return self.field.force(scene, betas)
        now, tables = scene.skeleton(still), self._tables(still)
        levers = contacts.placed(scene, now)[:, None] - now.joints[:, TURNED, None]
        jacobian = turning_rates(now.axes[:, TURNED], levers * (tables.shares.T * tables.mass.sqrt())[..., None])
        return _Direct(jacobian @ jacobian.mT)

    def forward(self, poses: Poses, betas: Float[Tensor, "*N B"] | None = None) -> Poses:
        """The flow's end points, in the form, dtype and device that the poses came in.

        Differentiable in poses and betas. Rows with no contact, and rows that hold NaN, come back bit for bit. The
        root, the toes, the fingers and the face never turn.

        Args:
            poses: axis-angle rows (N, D) in radians or rotation matrices (N, K, 3, 3), as for `Body.pose`.
            betas: shapes (N, B), or one (B,) for all; the mean shape by default.
        """
        with torch.autocast(poses.device.type, enabled=False):
            precise = poses.to(torch.promote_types(poses.dtype, torch.float32)) if poses.is_floating_point() else poses
            betas = self.body.shape_rows(betas, len(poses)).to(precise)
            rows = self._touching(precise.detach(), betas.detach())
            if not len(rows):
                return poses.clone()
            given, shapes = precise[rows], betas[rows]
            scene, contacts = self._start(self._upright(given), shapes)
            still, times = given.new_zeros(len(rows), SHARED_JOINTS - 1, 3), torch.linspace(0, DURATION, self.steps + 1)
            swell = SWELL_M * (contacts.worst(scene, scene.skeleton(still)) / (2 * SWELL_M)).clamp_min(0).tanh()
            contacts = contacts._replace(radii=contacts.radii + swell[:, None])
            forces = self._field(scene, contacts, shapes, still), contacts, _Damping(self._tables(given).damping)
            offsets = integrate(scene, forces, still, times.to(given), self.stepping, _fading)[-1]
            ends = _turned(given, offsets)
            if self.max_gain and ends.requires_grad:
                _limit_gain(ends, [part for part in (given, shapes) if part.requires_grad], self.max_gain)
            return poses.index_copy(0, rows, ends.to(poses.dtype))

    def _upright(self, poses: Tensor) -> Float[Tensor, "N J 3 3"]:
        """Without the root's rotation, which cannot change what collides."""
        local = self.body.joint_rotations(poses)
        return torch.cat([torch.eye(3).to(local).expand(len(local), 1, 3, 3), local[:, 1:]], 1)

    @torch.no_grad()
    def _touching(self, poses: Tensor, betas: Tensor) -> Tensor:
        """The rows that hold a usable pose with a contact."""
        scene, contacts = self._start(self._upright(poses).nan_to_num(0, 0, 0), betas.nan_to_num(0, 0, 0))
        usable = (poses.flatten(1).abs() <= MAX_ANGLE).all(1) & (betas.abs() <= MAX_BETA).all(1)
        now = scene.skeleton(poses.new_zeros(len(poses), SHARED_JOINTS - 1, 3))
        return (usable & (contacts.worst(scene, now) > 0)).nonzero()[:, 0]


def _fading(time: Tensor) -> Tensor:
    """The field's strength. It has gone before the end, so that the last steps only open contacts."""
    return PULL * (1 - time / (PULL_SHARE * DURATION)).clamp(0, 1).mul(torch.pi / 2).sin()


def _limit_gain(output: Tensor, inputs: list[Tensor], gain: float) -> None:
    """Shorten each row of the inputs' gradients to at most `gain` times that row of the output's."""
    limits = {}

    def note(gradient: Tensor) -> None:
        limits["rows"] = gain * gradient.flatten(1).norm(dim=1, keepdim=True)

    def shortened(gradient: Tensor) -> Tensor:
        rows = gradient.flatten(1).nan_to_num(0, 0, 0)
        share = limits["rows"] / rows.norm(dim=1, keepdim=True).clamp_min(1e-30)
        return (rows * share.clamp_max(1)).view_as(gradient)

    output.register_hook(note)
    for tensor in inputs:
        tensor.register_hook(shortened)


def _turned(poses: Tensor, offsets: Float[Tensor, "N 21 3"]) -> Tensor:
    """Poses in either form, with their body joints turned."""
    if poses.ndim == 4:
        turned = poses[:, TURNED] @ roma.rotvec_to_rotmat(offsets)
        return torch.cat([poses[:, :1], turned, poses[:, SHARED_JOINTS:]], 1)
    joints = poses.unflatten(1, (-1, 3))
    own, turn = roma.rotvec_to_unitquat(joints[:, TURNED]), roma.rotvec_to_unitquat(offsets)
    # Not by the shortest arc, so that an angle past pi stays as it was written.
    turned = roma.unitquat_to_rotvec(roma.quat_product(own, turn), shortest_arc=False)
    turned = joints[:, TURNED] + (turned - roma.unitquat_to_rotvec(own, shortest_arc=False))  # exact where still
    return torch.cat([joints[:, :1], turned, joints[:, SHARED_JOINTS:]], 1).flatten(1)
