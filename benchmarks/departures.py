"""What cloaf's departures from the papers are worth. Each part undoes some of them, one at a time.

The figures are in the table of docs/method.md. They are measured on the hard poses, unless a part says otherwise.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from itertools import product
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import roma
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import normalize

import cloaf
from benchmarks import fields
from benchmarks.common import clips, count_colliding, hard_poses, main, percent, report, timed
from benchmarks.neural import BATCH_SIZE, DENSE_BODY, in_batches
from cloaf.body.skeleton import WRISTS
from cloaf.body.skinning import SkinnedPoints, blend
from cloaf.flow import NeuralFlow
from cloaf.flow.contacts import model as contact_model
from cloaf.flow.kinematics import Skeletons, without_root
from cloaf.hps.collision_terms import cloaf_loss
from cloaf.occupancy import pretrained, self_intersection_loss
from cloaf.occupancy.coap import losses, optimise
from cloaf.occupancy.coap.network import PROBES, Coap
from cloaf.occupancy.coap.parts import Partition
from cloaf.occupancy.coap.posed_parts import PosedParts
from cloaf.occupancy.scoring import iou
from cloaf.prior import pretrained as pretrained_prior
from cloaf.prior.network import body_quaternions
from cloaf.prior.projection import TOLERANCE, project, value_and_gradient
from cloaf.solver import articulation, joints
from cloaf.training.recipes import field as field_recipe
from cloaf.workflows import train
from tests.reference import mean_moves

BODY = cloaf.load_body()
SPINE = (3, 6, 9)
PAPER_POINTS = 1000
PAPER_BOX_SCALE = 1.15
NEGLIGIBLE_DAMPING = 1e-8
"""Some is needed, since no sample point tells how a wrist is twisted about its own bone."""

Change = AbstractContextManager[Any]
"""A patch that undoes a departure."""
PerBodyLoss = Callable[[Float[Tensor, "N 72"]], Float[Tensor, " N"]]


@contextmanager
def _changed(change: Change) -> Iterator[None]:
    """Apply a patch, and let the body build its tables anew under it."""
    with change, patch.dict(BODY._derived, clear=True):
        yield


def _report_moves(name: str, poses: Tensor, ends: Tensor, **figures: Any) -> None:
    """Report how many of the ends still collide, how far they moved, and how far their wrists and spines turned."""
    degrees = roma.rotvec_geodesic_distance(poses.view(-1, 24, 3), ends.view(-1, 24, 3)).rad2deg()
    report(
        name,
        colliding=count_colliding(BODY, ends),
        mean_move_mm=mean_moves(BODY, poses, ends).mean(),
        wrist_degrees_95=degrees[:, WRISTS].amax(dim=1).quantile(0.95),
        spine_degrees_95=degrees[:, SPINE].amax(dim=1).quantile(0.95),
        **figures,
    )


def repair() -> None:
    """Repair with every joint free, with no cost of turning, and with the paper's number of points."""

    def all_limbs(self: articulation.Articulation, *_: object) -> frozenset[int]:
        return self.large_limbs

    poses = hard_poses()
    changes: dict[str, Change] = {
        "as shipped": nullcontext(),
        "every joint free": patch.object(articulation.Articulation, "limbs_to_free", all_limbs),
        "turning is free": patch.multiple(joints, DAMPING=NEGLIGIBLE_DAMPING, END_DAMPING=NEGLIGIBLE_DAMPING),
        "1,000 points": patch.object(articulation, "SAMPLE_POINTS", PAPER_POINTS),
    }
    for name, change in changes.items():
        with _changed(change):
            cloaf.untangle(BODY, poses[:1])  # This builds the tables and loads the kernels, off the clock.
            repaired, took = timed(partial(cloaf.untangle, BODY, poses))
        _report_moves(f"repair, {name}", poses, repaired.poses, seconds=took)


def neural() -> None:
    """Run the neural flow with no cost of turning, and with the paper's number of points."""
    poses = hard_poses()
    changes: dict[str, Change] = {
        "as shipped": nullcontext(),
        "turning is free": patch.multiple(contact_model, DAMPING=NEGLIGIBLE_DAMPING, TRUNK_DAMPING={}),
        "1,000 points": patch.object(contact_model, "SAMPLE_VERTICES", PAPER_POINTS),
    }
    for name, change in changes.items():
        with _changed(change):
            flow = NeuralFlow(BODY)
        ends = in_batches(flow, poses)
        _report_moves(f"neural flow, {name}", poses, ends)


def correctives() -> None:
    """Report the error of the vertices' velocities when the pose correctives are held still, on the dense body."""
    body = cloaf.load_body(DENSE_BODY)
    rotations = without_root(body.joint_rotations(hard_poses().double()))
    turns = roma.rotvec_to_rotmat(1e-5 * torch.randn(*rotations.shape[:2], 3, dtype=torch.float64))
    turned = without_root(rotations @ turns)
    model = NeuralFlow(body).contact_model(rotations)
    betas = rotations.new_zeros(len(rotations), 0)

    def skin(skeleton_rotations: Tensor, corrective_rotations: Tensor) -> Float[Tensor, "N 3*S"]:
        points = model.samples
        skeletons = Skeletons.of(model.tree, skeleton_rotations, points.rest_joints(betas)).pose(model.tree)
        rest_points = points.corrected(points.shaped(betas), corrective_rotations)
        return blend(rest_points, points.weights, skeletons.skinning).flatten(1)

    turned_points = skin(turned, turned)
    true_moves = turned_points - skin(rotations, rotations)
    left_out = turned_points - skin(turned, rotations)
    errors = left_out.norm(dim=1) / true_moves.norm(dim=1)
    report("J without correctives", mean_error_percent=100 * errors.mean(), worst_error_percent=100 * errors.max())


def field_losses() -> None:
    """Train the learned field on the paper's absolute losses and whole-body pairs, and try it on clean test pairs."""
    # Beside a floor of one square metre, the distance that the losses are divided by hardly varies.
    with TemporaryDirectory() as folder, patch.object(field_recipe, "MIN_SQUARED_DISTANCE_M2", 1.0):
        fields.pairs(train("field", ["--output", folder, "--data.limb_share", "0"]))


def loss_vertices() -> None:
    """Compare the gradient of L_cloaf over its sample of vertices with that over the whole mesh."""
    poses = hard_poses()
    flow = NeuralFlow(BODY)
    corrected = without_root(BODY.joint_rotations(flow(poses)))
    model = flow.contact_model(poses)
    betas = poses.new_zeros(len(poses), 0)

    def gradient_over(points: SkinnedPoints) -> Float[Tensor, "N 72"]:
        inputs = poses.clone().requires_grad_()
        rotations = without_root(BODY.joint_rotations(inputs))
        distances = cloaf_loss(model._replace(samples=points), rotations, corrected, betas)
        return torch.autograd.grad(distances.sum(), inputs)[0]

    cosines = torch.cosine_similarity(gradient_over(model.samples), gradient_over(model.mesh))
    report("L_cloaf's vertices", median_cosine=cosines.median())


def loss_shape() -> None:
    """Count the poses in which L_cloaf would shrink the body, if it gave the shape a gradient."""
    flow = NeuralFlow(BODY)
    poses = hard_poses()
    betas = torch.zeros(len(poses), 10, requires_grad=True)
    corrected = flow(poses, betas)
    is_moved = (corrected != poses).any(dim=1)
    moves = BODY.pose(poses, betas).vertices - BODY.pose(corrected, betas).vertices
    (loss_gradient,) = torch.autograd.grad(moves.norm(dim=2).mean(dim=1).sum(), betas)

    # The divergence theorem gives the volume as a sum over the triangles.
    triangles = BODY.pose(torch.zeros(1, 72), betas[:1]).vertices[0, BODY.faces]
    (volume_gradient,) = torch.autograd.grad(torch.linalg.det(triangles).sum() / 6, betas)
    would_shrink = loss_gradient[is_moved] @ volume_gradient[0] > 0
    report("L_cloaf's gradient in the shape", poses=int(is_moved.sum()), shrinking_percent=percent(would_shrink))


def gain() -> None:
    """Report the norms of L_cloaf's gradient on each colliding body, with the limit on the flow's gain and without."""
    limited = cloaf.CollisionLoss(BODY, coap_weight=0)
    unlimited = cloaf.CollisionLoss(BODY, coap_weight=0, flow=NeuralFlow(BODY))
    terms: dict[str, PerBodyLoss] = {
        "limited gain": lambda batch: limited.terms(batch).cloaf,
        "unlimited gain": lambda batch: unlimited.terms(batch).cloaf,
    }
    for name, per_body in terms.items():
        norms = _gradient_norms(per_body)
        report(name, median=norms.median(), largest_over_median=norms.max() / norms.median())


def _gradient_norms(per_body: PerBodyLoss) -> Float[Tensor, " N"]:
    """Return the norm of a loss's gradient on each hard pose where it is not zero."""
    poses = hard_poses().requires_grad_()
    for batch in poses.split(BATCH_SIZE):
        per_body(batch).sum().backward()
    assert poses.grad is not None
    norms = poses.grad.norm(dim=1)
    return norms[norms > 0]


def coap_term() -> None:
    """Compare L_coap with COAP's own loss, on the hard poses and on their repairs, which are clean and touch."""
    poses = hard_poses()
    repaired = cloaf.untangle(BODY, poses).poses
    collision_loss = cloaf.CollisionLoss(BODY, cloaf_weight=0)
    terms: dict[str, PerBodyLoss] = {
        "L_coap": lambda batch: collision_loss.terms(batch).coap,
        "COAP's own loss": partial(self_intersection_loss, pretrained("coap", BODY)),
    }
    for name, per_body in terms.items():
        norms = _gradient_norms(per_body)
        report(
            name,
            hard_positive_percent=_positive_percent(per_body, poses),
            repaired_positive_percent=_positive_percent(per_body, repaired),
            largest_gradient_over_median=norms.max() / norms.median(),
        )


@torch.no_grad()
def _positive_percent(per_body: PerBodyLoss, poses: Float[Tensor, "N 72"]) -> float:
    return percent(in_batches(per_body, poses) > 0)


def coap_pairs() -> None:
    """Report how many collisions COAP's own loss finds with the authors' test of boxes, and with their pairs."""
    poses = hard_poses()
    model = pretrained("coap", BODY)
    partition = Partition(BODY)
    probes = partition.sample(PROBES, with_neighbours=False, seed=2)
    without_far_ends = torch.from_numpy(partition.must_stay_apart(probes, far_ends=False))
    changes: dict[str, Change] = {
        "as shipped": nullcontext(),
        "a corner in the other box": patch.object(losses, "_overlapping_boxes", _boxes_with_a_corner_inside),
        "no far ends": patch.dict(model._buffers, must_stay_apart=without_far_ends),
    }
    for name, change in changes.items():
        with change:
            report(name, hard_positive_percent=_positive_percent(partial(self_intersection_loss, model), poses))


def _boxes_with_a_corner_inside(model: Coap, posed: PosedParts) -> Int[Tensor, "M 3"]:
    """Return a body and two of its parts, in both orders, wherever either's tight box has a corner in the other's."""
    num_bodies, num_parts = posed.axes.shape[:2]
    triples = torch.cartesian_prod(torch.arange(num_bodies), torch.arange(num_parts), torch.arange(num_parts))
    rows, own_parts, other_parts = triples.T
    signs = torch.tensor(list(product([-1.0, 1.0], repeat=3)))
    in_own_frame = posed.centres[rows, own_parts, None] + signs * posed.half_sizes[rows, own_parts, None]
    in_other_frame = posed.to_local(posed.to_world(in_own_frame, rows, own_parts), rows, other_parts)
    offsets = in_other_frame - posed.centres[rows, other_parts, None]
    is_inside = (offsets.abs() < posed.half_sizes[rows, other_parts, None]).all(dim=2)
    has_corner_inside = is_inside.any(dim=1).view(num_bodies, num_parts, num_parts)
    return ((has_corner_inside | has_corner_inside.mT) & model.must_stay_apart.any(dim=-1)).nonzero()


def coap_inputs() -> None:
    """Report COAP's IoU on every fiftieth test frame, with the paper's boxes and with other sample points."""
    frames = torch.cat(clips())[::50]
    betas = torch.randn(len(frames), 10)
    model = pretrained("coap", BODY)
    assert isinstance(model, Coap)
    paper_sizes = model.sizes.model_copy(update={"box_scale": PAPER_BOX_SCALE})
    partition = Partition(BODY)
    half = model.sizes.cloud_points // 2
    clouds = [partition.sample(half, with_neighbours, seed=100) for with_neighbours in (False, True)]
    corners = torch.cat([torch.from_numpy(cloud.corners) for cloud in clouds], dim=1)
    shares = torch.cat([torch.from_numpy(cloud.shares) for cloud in clouds], dim=1)
    changes: dict[str, Change] = {
        "as shipped": nullcontext(),
        "the paper's boxes": patch.object(model, "sizes", paper_sizes),
        "other sample points": patch.dict(model._buffers, cloud_corners=corners, cloud_barycentric=shares.float()),
    }
    for name, change in changes.items():
        with change:
            report(name, **iou(model, frames, betas))


def coap_optimiser() -> None:
    """Run COAP's optimiser on every fourth hard pose, along the plain gradient and with parts of their true size."""
    poses = hard_poses()[::4]
    model = pretrained("coap", BODY)
    inertia = optimise._inertia(BODY)
    changes: dict[str, Change] = {
        "as shipped": nullcontext(),
        "the plain gradient": patch.object(optimise, "_inertia", return_value=inertia.mean().expand_as(inertia)),
        "parts not grown": patch.object(optimise, "SLACK", 0.0),
    }
    for name, change in changes.items():
        with change:
            ends = optimise.resolve_self_intersections(model, poses, torch.zeros(len(poses), 0))
        _report_moves(f"COAP's optimiser, {name}", poses, ends, poses_tried=len(poses))


def projection() -> None:
    """Project every 25th test frame with 0.3 rad of noise onto the prior, by our steps and by Pose-NDF's equation 6."""
    prior = pretrained_prior()
    poses = torch.cat(clips())[::25]
    poses = poses + 0.3 * torch.randn_like(poses)
    steps = 100
    report("adaptive steps", converged_percent=percent(project(prior, poses, steps=steps).distance <= TOLERANCE))

    quaternions = body_quaternions(poses)
    distances, gradients = value_and_gradient(prior, quaternions)
    for _ in range(steps):
        step_lengths = distances * (distances > TOLERANCE)
        quaternions = normalize(quaternions - step_lengths[:, None, None] * gradients, dim=-1)
        distances, gradients = value_and_gradient(prior, quaternions)
    report("fixed steps", converged_percent=percent(distances <= TOLERANCE))


if __name__ == "__main__":
    main(
        repair,
        neural,
        correctives,
        field_losses,
        loss_vertices,
        loss_shape,
        gain,
        coap_term,
        coap_pairs,
        coap_inputs,
        coap_optimiser,
        projection,
    )
