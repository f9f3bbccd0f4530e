import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.nn.functional import normalize

from cloaf.body.surfaces import Geometry, mesh_geometry
from cloaf.occupancy import pretrained
from cloaf.occupancy.hipnet.assignment import assign_to_joints
from cloaf.occupancy.hipnet.network import HipNet, StoredHipNet, bone_centres
from cloaf.occupancy.layers import BatchedMLP, softplus
from cloaf.occupancy.xavatar.network import PoseRange, StoredXAvatar, XAvatar, posed_normals
from cloaf.occupancy.xavatar.tree_softmax import TreeSoftmax
from tests.stand_ins import arms_down


def test_the_softplus_is_torchs_with_two_derivatives():
    x = torch.linspace(-0.19, 0.19, 30, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(softplus(x), torch.nn.functional.softplus(x, 100))
    assert gradcheck(softplus, x) and gradgradcheck(softplus, x)
    wide = torch.linspace(-50, 50, 1001)
    torch.testing.assert_close(softplus(wide), torch.nn.functional.softplus(wide, 100), atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("weight_norm", [False, True])
def test_geometric_initialisation_gives_spheres(weight_norm):
    networks = BatchedMLP(9, 1, 256, 8, count=2, radius=0.5, weight_norm=weight_norm)
    for size in (0.2, 0.5, 1.0):
        points = torch.cat([size * normalize(torch.randn(2, 200, 3), dim=-1), torch.zeros(2, 200, 6)], -1)
        distances = networks(points)[0]
        assert size == 0.5 or (distances * (size - 0.5) > 0).all()
        if size >= 0.5:  # nearer the centre, the softplus rounds off the cone
            assert (distances.mean(1) - (size - 0.5)).abs().max() < 0.05 and distances.std() < 0.25 * size


@given(st.integers(0, 1000), st.booleans())
def test_tree_softmax_hands_weight_down_the_skeleton(body, body55, seed, fingers):
    parents = (body55 if fingers else body).parents
    tree = TreeSoftmax(parents).double()
    logits = 4 * torch.randn(tree.num_logits, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    weights, gates = torch.eye(len(parents), dtype=torch.float64)[0], iter(logits[len(parents) - 1 :])
    for joint in range(len(parents)):
        if len(children := np.flatnonzero(parents == joint)):
            gate = (logits[children[0] - 1] if len(children) == 1 else next(gates)).sigmoid()
            weights[children] = weights[joint] * gate * logits[children - 1].softmax(0)
            weights[joint] *= 1 - gate
    assert tree.num_logits == (59 if fingers else 25)
    torch.testing.assert_close(tree(logits[None])[0].exp(), weights)


def test_default_sizes_are_the_papers_and_run(body, body55):
    hipnet, avatar = HipNet(body, StoredHipNet()), XAvatar(body55, StoredXAvatar())

    def widths(network):
        return [weight.shape[2] for weight in network.weights]

    assert sum(len(level.weights[0]) for level in hipnet.parts) == 22 and hipnet.codes.shape == (1, 256)
    assert widths(hipnet.parts[3]) == widths(hipnet.aggregator) == [256] * 8 + [1]
    assert widths(avatar.geometry) == [512] * 8 + [1] and avatar.geometry.skip_layer == 4
    assert widths(avatar.deformer.network) == [128] * 5 + [59] and widths(avatar.texture) == [256] * 8 + [3]
    assert avatar.shape_condition.weight.shape == (16, 73) and avatar.texture.conditioning.shape[1] == 528
    assert avatar.starts.sum(1).tolist() == [9, 16, 16, 3, 3]
    points = torch.tensor([[[0, -0.1, 0], [0, 0.9, 0.3]]])
    for model in (hipnet, avatar):
        assert (model.occupancy(points, torch.zeros(1, 72)) > 0.5).tolist() == [[True, False]]


@pytest.mark.parametrize("cloud", [False, True])
def test_a_hand_beside_the_thigh_is_assigned_along_the_surface(cloud, body):
    posed = body.pose(arms_down(1.4)[None])
    scan, centres = (
        mesh_geometry(posed.vertices[0].numpy(), body.faces),
        bone_centres(posed.joints[0, :22], body.parents[:22]),
    )
    in_arm = body.weights[:, 18:].sum(1)
    if cloud:
        spots = scan.sample_points(20_000, np.random.default_rng(0))
        scan = Geometry(spots.of(scan.vertices), scan.faces[:0], spots.of(scan.normals))
        in_arm = in_arm[spots.nearest_corners()]

    def strays(joints):
        return ((joints >= 18) & (in_arm == 0)).sum()

    nearest = np.linalg.norm(scan.vertices[:, None] - centres.numpy(), axis=2).argmin(1)
    assert strays(nearest) > 50 and strays(assign_to_joints(scan, centres.numpy())) < strays(nearest) / 10


@pytest.fixture
def precise(body55):
    """The shipped X-Avatar in float64, searching to rounding error, and points near its skin."""
    model, pose = pretrained("xavatar", body55).double(), 0.2 * torch.randn(1, 165, dtype=torch.float64)
    model.deformer.tolerance, model.deformer.steps = 1e-13, 100
    points = body55.pose(pose).vertices[:, torch.randperm(10_000)[:24]]
    return model, pose, points + 0.002 * torch.randn_like(points)


def test_roots_skin_back_to_their_points(precise):
    model, pose, points = precise
    posed = model.posed(pose, None).row(0)
    roots = model.deformer.search(points[0], torch.ones(24, 55, dtype=torch.bool), posed.transforms)
    assert set(roots.target_ids.tolist()) == set(range(24))
    torch.testing.assert_close(model.deformer(roots.points, posed.transforms), points[0, roots.target_ids])


def test_implicit_gradients_match_finite_differences(precise, body55):
    """With part-aware starts, in the points, the pose, the expression and the skinning network."""
    from cloaf.body.regions import regions_of_vertices

    model, pose, points = precise
    nearest = torch.cdist(points, body55.pose(pose).vertices)[0].argmin(1)
    starts = model.starts[regions_of_vertices(body55)[nearest].astype(int)]
    inputs = [points, pose, torch.randn(1, 10, dtype=torch.float64), *model.deformer.parameters()]

    def values():
        posed = model.posed_with(pose, inputs[2]).row(0)
        found = model.correspondences(points[0], starts, posed)
        assert len(found.rows) == 24
        return model.field(found.points, posed)[0], found, posed

    for tensor in inputs:
        tensor.requires_grad_()
    mix, (field, found, _) = torch.randn(24, dtype=torch.float64), values()
    gradients = torch.autograd.grad(field @ mix, inputs, retain_graph=True)
    torch.testing.assert_close(
        posed_normals(field, found.points, found.inverse_jacobians) * mix[:, None], gradients[0][0]
    )
    with torch.no_grad():
        for tensor, gradient in zip(inputs, gradients, strict=True):
            step = 1e-7 * torch.randn_like(tensor)
            after = (tensor.add_(step), values()[0] @ mix)[1]
            before = (tensor.sub_(2 * step), values()[0] @ mix)[1]
            tensor.add_(step)
            assert float(after - before) / 2 == pytest.approx(float((gradient * step).sum()), rel=1e-3)


def test_hipnet_is_differentiable_in_points_and_pose(body, clean):
    model, pose = pretrained("hipnet", body), clean[:1].clone().requires_grad_()
    points = body.pose(pose).vertices[:, ::1000].detach().requires_grad_()
    assert gradcheck(model.occupancy, (points, pose), fast_mode=True, eps=1e-7)


def test_the_condition_is_linear_within_the_range_of_poses_and_fades_beyond():
    poses = np.random.default_rng(0).normal(0.2, 0.3, (20, 72))
    pose_range = PoseRange.of(poses)
    angles = torch.from_numpy(poses[:, 3:])
    features = pose_range.features(angles)
    assert features.shape == angles.shape
    assert features.mean(dim=0).abs().max() < 1e-9
    assert features.norm(dim=1).max() == pytest.approx(5)
    assert pose_range.features(angles + 1).norm(dim=1).max() < 0.3
