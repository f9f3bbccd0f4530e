import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import roma
import smplx
import torch
from smplx.utils import Struct

import cloaf
from cloaf.body.rotations import to_matrices
from cloaf.flow.contacts.model import SAMPLE_VERTICES
from tests import shapes, stand_ins
from tests.reference import KernelCount, Referee, mean_moves
from tests.training.processes import output_of


@pytest.fixture(scope="module")
def smpl(body):
    return smplx.SMPL("", data_struct=Struct(**stand_ins.smpl_arrays(body, 1.03)))


@pytest.fixture(scope="module")
def loss(smpl):
    return cloaf.CollisionLoss(cloaf.load_body(smpl))


def matrices(poses):
    return roma.rotvec_to_rotmat(poses.float().unflatten(1, (-1, 3)))


def test_an_smpl_object_poses_as_it_does_itself(smpl, colliding):
    poses = colliding.float()
    betas = torch.randn(len(colliding), 10)
    theirs = smpl(betas, poses[:, 3:], poses[:, :3], transl=torch.zeros(len(poses), 3))
    torch.testing.assert_close(cloaf.load_body(smpl).pose(poses, betas).vertices, theirs.vertices, atol=1e-5, rtol=0)


@pytest.fixture(scope="module")
def smplx_with_400_shapes(body55, tmp_path_factory):
    """A file in SMPL-X's layout, with its expressions from column 300 and a mean hand that is not flat."""
    path = tmp_path_factory.mktemp("smplx") / "model.npz"
    cloaf.workflows.export_body(path, family="smplx")
    arrays = dict(np.load(path))
    shapedirs = np.zeros((10475, 3, 400), np.float32)
    shapedirs[..., :20] = body55.shapedirs
    shapedirs[..., 300:310] = body55.shapedirs[..., 10:]
    np.savez(path, **arrays | {"shapedirs": shapedirs, "hands_meanl": np.full(45, 0.1)})
    return path


@pytest.mark.parametrize("kind", [smplx.SMPLX, smplx.SMPLXLayer])
@pytest.mark.parametrize("count", [6, 16])
def test_an_smplx_object_keeps_its_expression_and_hands(smplx_with_400_shapes, kind, count):
    model = kind(str(smplx_with_400_shapes), num_betas=count, num_expression_coeffs=5)
    betas = torch.randn(1, count)
    expression = torch.randn(1, 5)
    theirs = model(betas=betas, expression=expression, return_full_pose=True)
    body = cloaf.load_body(model)
    ours = body.pose(theirs.full_pose, body.with_expression(betas, expression))
    torch.testing.assert_close(ours.vertices, theirs.vertices, atol=1e-5, rtol=0)


def test_another_object_is_refused():
    with pytest.raises(cloaf.InputError, match="Linear is no body"):
        cloaf.load_body(torch.nn.Linear(1, 1))


def test_adam_on_matrices_cleans_most_poses(loss, colliding):
    rotations = matrices(colliding[:6]).requires_grad_()
    optimiser = torch.optim.Adam([rotations], 0.01)
    for _ in range(30):
        optimiser.zero_grad()
        loss(rotations).backward()
        optimiser.step()
    poses = roma.rotmat_to_rotvec(roma.special_procrustes(rotations.detach())).flatten(1)
    assert Referee(loss.body).crossings(poses).count(0) >= 4
    assert torch.equal(rotations[:, 0], matrices(colliding[:6])[:, 0])


def test_a_clean_batch_gives_every_input_a_zero_gradient(loss):
    poses = stand_ins.arms_down(0.3).repeat(2, 1)
    poses[:, 5] = 0.3
    poses[:, 8] = -0.3
    rotations = matrices(poses).requires_grad_()
    betas = torch.zeros(2, 10, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        value = loss(rotations, betas)
    value.backward()
    assert value.abs() < 1e-6
    assert rotations.grad.abs().max() < 1e-6
    assert not betas.grad.any()
    assert not loss.state_dict()


def test_both_forms_agree_and_nan_shows(loss, colliding):
    poses = colliding[:3].float()
    torch.testing.assert_close(loss(poses), loss(1.1 * matrices(poses)), rtol=2e-3, atol=0)
    assert torch.equal(cloaf.check(loss.body, matrices(poses)).clean, cloaf.check(loss.body, poses).clean)
    poses[1, 7] = torch.nan
    assert loss(poses).isnan()
    assert not cloaf.check(loss.body, torch.from_numpy(to_matrices(poses.view(3, 24, 3).numpy()))).clean[1]


def test_it_works_on_smplx(body55, colliding):
    poses = torch.nn.functional.pad(colliding[:2, :66].float(), (0, 99)).requires_grad_()
    cloaf.CollisionLoss(body55, cloaf_weight=0)(poses).backward()
    assert 0 < poses.grad.abs().max() < torch.inf


def test_both_terms_are_zero_at_touch(body, colliding, touching):
    loss = cloaf.CollisionLoss(body)
    before = loss.terms(colliding)
    after = loss.terms(touching)
    assert min(before.cloaf.count_nonzero(), before.coap.count_nonzero()) >= len(colliding) - 1
    assert after.cloaf.mean() < 0.03 * before.cloaf.mean() and after.coap.mean() < 0.03 * before.coap.mean()


@pytest.mark.parametrize("flow", ["neural", "checked"])
def test_the_terms_are_those_of_the_corrected_poses(body, colliding, flow):
    poses = colliding[:3].clone()
    poses[:, :3] = torch.randn(3, 3)
    camera = {"camera_translation": torch.tensor([0.5, 0.2, 3.0]).double().expand(3, 3)}
    loss = cloaf.CollisionLoss(body, flow=flow)
    terms = loss.terms(poses, **camera)
    if flow == "neural":
        wanted = cloaf.flow.NeuralFlow(body)(poses, **camera)
    else:
        wanted = cloaf.untangle(body, poses, restarts=0, **camera).poses
    assert mean_moves(body, terms.corrected, wanted).max() < 0.05
    assert terms.cloaf.numpy() == pytest.approx(200 * mean_moves(body, poses, wanted) / 1000, rel=0.15)
    assert loss(poses, **camera) == pytest.approx(float((terms.cloaf + terms.coap).mean()))


@pytest.mark.parametrize("term", ["cloaf", "coap"])
def test_each_terms_gradient_matches_finite_differences(body, colliding, term):
    loss = cloaf.CollisionLoss(body, flow=cloaf.flow.NeuralFlow(body))
    poses = colliding[:3].clone().requires_grad_()
    direction = torch.randn(3, 72).double()
    ahead, behind = (getattr(loss.terms(colliding[:3] + step * direction), term) for step in (1e-8, -1e-8))
    (gradient,) = torch.autograd.grad(getattr(loss.terms(poses), term).sum(), poses)
    torch.testing.assert_close((gradient * direction).sum(1), (ahead - behind) / 2e-8, rtol=1e-3, atol=0)


@pytest.mark.parametrize("flow", ["neural", "checked"])
def test_a_detached_target_is_a_constant(body, colliding, flow):
    poses = colliding[:3].clone().requires_grad_()
    losses = [
        cloaf.CollisionLoss(body, cloaf_weight=1, coap_weight=0, flow=flow, target=target)
        for target in ("detached", "differentiable")
    ]
    detached, differentiable = (torch.autograd.grad(loss(poses), poses)[0][:, 3:] for loss in losses)
    samples = np.linspace(0, len(body.template) - 1, SAMPLE_VERTICES).astype(int)
    target = body.pose(losses[0].terms(poses).corrected.detach()).vertices[:, samples]
    distances = ((body.pose(poses).vertices[:, samples] - target).square().sum(2) + 1e-8).sqrt()
    constant = torch.autograd.grad(distances.mean(), poses)[0][:, 3:]
    assert losses[0](poses) == losses[1](poses)
    assert not losses[0].terms(poses).corrected.requires_grad
    torch.testing.assert_close(detached, constant, atol=1e-6, rtol=1e-3)
    assert (differentiable - constant).norm() > 0.3 * constant.norm()


def test_the_drift_grows_with_the_distance_from_the_initial_bodies(body, clean):
    initial_poses = clean[:3].clone().requires_grad_()
    initial_betas = torch.randn(3, 10).double()
    poses = (clean[:3] + 0.2 * torch.randn(3, 72)).requires_grad_()
    betas = torch.zeros(3, 10).double().requires_grad_()
    loss = cloaf.CollisionLoss(body, cloaf_weight=0, coap_weight=0, drift_weight=1)
    ours, theirs = (body.pose(*rows) for rows in ((poses, betas), (initial_poses, initial_betas)))
    distances = (ours.vertices - ours.joints[:, :1] - theirs.vertices + theirs.joints[:, :1]).norm(dim=2)
    found = loss(poses, betas, initial=(initial_poses, initial_betas))
    assert found.item() == pytest.approx(0.01 * (distances.mean(1) / 0.01).log1p().mean().item(), rel=0.01)
    found.backward()
    assert poses.grad[:, :3].all() and betas.grad.all() and initial_poses.grad is None
    assert loss(poses, betas, initial=(matrices(poses), betas)) < 1e-6
    with pytest.raises(cloaf.InputError, match="a pair of poses and betas"):
        loss(poses, betas, initial=initial_poses)


def test_a_gradient_share_follows_the_supervised_loss_and_not_the_weights(body, colliding):
    labels = body.keypoints(colliding + 0.05 * torch.randn_like(colliding))

    def pull_and_push(rows, supervised_weight, **options):
        rows = rows.clone().requires_grad_()
        supervised = supervised_weight * (body.keypoints(rows) - labels).abs().mean()
        collisions = cloaf.CollisionLoss(body, **options)(rows, supervised=supervised)
        return [torch.autograd.grad(loss, rows)[0][:, 1:] for loss in (supervised, collisions)]

    pull, push = pull_and_push(colliding, 1)
    assert 0.5 < push[:, 2:].norm(dim=1).sum() / pull[:, 2:].norm(dim=1).sum() < 2
    _, scaled = pull_and_push(colliding, 50, gradient_share=2, cloaf_weight=2, coap_weight=0.005)
    torch.testing.assert_close(scaled, 100 * push)

    loss = cloaf.CollisionLoss(body)
    forms = [colliding.clone().requires_grad_(), matrices(colliding).requires_grad_()]
    as_rotvecs, as_matrices = (loss.scale_for((body.keypoints(rows) - labels).abs().mean(), rows) for rows in forms)
    assert float(as_matrices) == pytest.approx(float(as_rotvecs), rel=0.05)
    with pytest.raises(cloaf.InputError, match="no gradient in these poses"):
        loss(forms[0], supervised=forms[1].sum())


@pytest.mark.parametrize("shape", [(32, 72), (32, 24, 3, 3)])
def test_it_has_fixed_shapes_and_few_kernels(loss, shape):
    # The meta device holds no values, so any branch on one, or any shape that follows from one, is an error.
    poses = torch.zeros(shape, device="meta", requires_grad=True)
    betas = torch.zeros(32, 10, device="meta", requires_grad=True)
    translations = torch.zeros(32, 3, device="meta")
    loss(poses, betas)  # The tables go to the device.
    with KernelCount() as kernels:
        loss(poses, betas, camera_translation=translations).backward()
    assert poses.grad.shape == shape and 0 < kernels.count <= 2500


def test_it_compiles_into_one_graph():
    # In a process of its own, because the checks that these tests put round every function cannot be compiled.
    output_of("tests.hps.compiled_loss")


def test_replicas_on_threads_share_nothing_that_moves(loss, colliding):
    # `nn.DataParallel` makes shallow copies, and calls each with its own device. Here dtypes stand in for devices.
    batches = [colliding[:2].float(), colliding[:2]] * 4
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda poses: copy.copy(loss)(poses), batches))
    assert found == [loss(poses) for poses in batches[:2]] * 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"flow": "exact"}, "choose `neural`"),
        ({"target": "fixed"}, "differentiable"),
        ({"gradient_share": -1}, "negative"),
        ({"flow": cloaf.RepairSettings(), "margin": 0.01}, "set them there"),
    ],
)
def test_bad_options_are_refused(body, options, cause):
    with pytest.raises(cloaf.InputError, match=cause):
        cloaf.CollisionLoss(body, **options)


def test_the_tests_enforce_shape_annotations():
    from jaxtyping import Float

    def first(rows: Float[torch.Tensor, "N 3"]) -> Float[torch.Tensor, " N"]:
        return rows[0]

    shapes.checked(first)(torch.zeros(3, 3))
    with pytest.raises(AssertionError, match="first: return"):
        shapes.checked(first)(torch.zeros(2, 3))
    assert cloaf.check.__wrapped__
