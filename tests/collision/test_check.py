import json
import subprocess
import sys
from fractions import Fraction

import igl
import igl.predicates
import numba
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

import cloaf
from cloaf.body.rig import shaped
from cloaf.collision import contacts, triangles
from cloaf.collision.check import contains
from cloaf.collision.collider import collider_of
from cloaf.collision.rows import upright
from cloaf.collision.topology import hole_caps
from tests.reference import Referee
from tests.stand_ins import noisy_poses

# Compiled helpers have no entry from Python.
side = numba.njit(lambda a, b, c, d: triangles.side(a, b, c, d))
triangles_meet = numba.njit(lambda one, other: triangles.triangles_meet(one, other))
closest = numba.njit(lambda vertices, faces, f, g: contacts.closest(vertices, faces, f, g))


def as_triangle(points):
    return tuple(tuple(map(float, point)) for point in points)


def test_counts_equal_the_reference(body):
    poses, betas = noisy_poses(16, seed=3, noise=0.25), torch.randn(16, 10).double()
    found, referee = cloaf.check(body, poses, betas), Referee(body)
    assert 0 < found.clean.sum() < 16
    assert found.crossings.tolist() == referee.crossings(poses, betas)
    assert found.inside.tolist() == referee.inside(poses, betas)


def test_dense_correctives_count_as_in_the_reference_whatever_the_batch(dense):
    poses = noisy_poses(14, seed=5, noise=0.25)
    found = cloaf.check(dense, poses)
    assert (
        found.crossings.tolist()
        == Referee(dense).crossings(poses)
        != cloaf.check(cloaf.load_body(), poses).crossings.tolist()
    )
    assert torch.equal(cloaf.check(dense, poses[[13, 2]], threads=1).inside, found.inside[[13, 2]])


def test_a_pose_near_an_anchor_is_tested_as_exactly_as_from_scratch(dense):
    collider, rest = collider_of(dense, 0.3), shaped(dense, np.zeros(0))
    poses = upright((noisy_poses(1, seed=3) + 0.1 * torch.randn(40, 72)).numpy().reshape(-1, 24, 3))
    anchors, parts = collider.anchors([rest] * 40, poses), collider.surface.group_joint
    wanted = [collider.touching(anchor, parts, 24, 0.002) for anchor in anchors]
    assert len({touched.tobytes() for touched in wanted}) > 10
    assert np.array_equal(
        [collider.touching(anchors[0], parts, 24, 0.002, (collider.shell, pose)) for pose in poses], wanted
    )


def test_check_and_fix_do_not_import_torch(tmp_path, colliding):
    np.savez(tmp_path / "in.npz", poses=colliding[:1].numpy())
    script = "import sys; from cloaf.cli.main import main; main(['check', 'in.npz']); "
    script += "assert main(['fix', 'in.npz', '-o', 'out.npz']) == 0 and 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)


def test_crease_is_an_option(body, colliding):
    tight = cloaf.check(body, colliding[:3], crease=0.12).crossings
    assert tight.tolist() == Referee(body, 0.12).crossings(colliding[:3])
    assert (tight > cloaf.check(body, colliding[:3]).crossings).any()


def test_counts_equal_the_oracle_on_real_poses(shared, run, tmp_path):
    np.savez(tmp_path / "poses.npz", poses=np.load(shared / "data/hard_poses.npz")["poses"][::8], betas=np.zeros(10))
    run("body", "export", "-o", tmp_path / "body.npz")
    command = [sys.executable, shared / "tools/oracle.py", tmp_path / "body.npz", tmp_path / "poses.npz"]
    wanted = json.loads(subprocess.check_output(command))
    ours = json.loads(run("check", tmp_path / "poses.npz", "--json")[1])
    assert {key: ours[key] for key in wanted} == wanted


@settings(max_examples=300)
@given(st.integers(0, 10**6))
def test_triangles_on_a_grid_meet_when_a_linear_programme_says_so(seed):
    """Small whole coordinates make touching, coplanar and collinear cases common."""
    rng = np.random.default_rng(seed)
    one, other = (
        rng.integers(0, (3, 3, rng.choice([1, 3])), (2, 3, 3)) if seed % 2 else rng.integers(0, (6, 6, 1), (2, 3, 3))
    )
    if all(np.cross(t[1] - t[0], t[2] - t[0]).any() for t in (one, other)):
        system = np.vstack([np.c_[one.T, -other.T], [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]])
        assert (
            triangles_meet(as_triangle(one), as_triangle(other))
            == linprog(np.zeros(6), A_eq=system, b_eq=[0, 0, 0, 1, 1]).success
        )


@settings(max_examples=200)
@given(st.integers(0, 10**6))
def test_side_is_exact_where_rounding_is_not(seed):
    a, b, c, shares = np.random.default_rng(seed).random((4, 3))
    points = as_triangle([a, b, c, a + shares[0] * (b - a) + shares[1] * (c - a)])
    u, v, w = ([Fraction(x) - Fraction(origin) for x, origin in zip(p, points[0], strict=True)] for p in points[1:])
    volume = sum(w[i] * (u[i - 2] * v[i - 1] - u[i - 1] * v[i - 2]) for i in range(3))
    assert side(*points) == (volume > 0) - (volume < 0)


@given(st.integers(0, 10**6))
def test_contact_gap_is_the_distance_between_triangles(seed):
    vertices = np.random.default_rng(seed).random((6, 3)) + np.repeat([[0, 0, 0], [0.3, 0.2, 1.0]], 3, 0)
    gap = closest(vertices, np.arange(6, dtype=np.uint32).reshape(2, 3), 0, 1)[1]
    sums = {"type": "eq", "fun": lambda w: [w[:3].sum() - 1, w[3:].sum() - 1]}
    best = minimize(
        lambda w: np.square(w[:3] @ vertices[:3] - w[3:] @ vertices[3:]).sum(),
        np.full(6, 1 / 3),
        bounds=[(0, 1)] * 6,
        constraints=sums,
        tol=1e-14,
    )
    assert gap == pytest.approx(np.sqrt(best.fun), abs=1e-5)


def test_inside_labels_equal_libigl(body, colliding):
    vertices = body.pose(colliding[:1]).vertices
    points = vertices[:, ::3] + 0.02 * torch.randn_like(vertices[:, ::3])
    wanted = igl.winding_number(vertices[0].numpy(), body.faces, points[0].numpy()) > 0.5
    assert np.array_equal(contains(body, vertices, points)[0], wanted)


def test_loose_eyes_and_an_open_mouth_change_nothing(body, smplx_file, colliding):
    model = cloaf.load_body(smplx_file)
    assert len(hole_caps(model.faces)) and not len(hole_caps(np.r_[model.faces, hole_caps(model.faces)]))
    assert cloaf.check(model, torch.zeros(1, 165)).clean.all()  # though the eyeball crosses the face
    whole, holed = cloaf.check(body, colliding), cloaf.check(model, colliding)
    assert torch.equal(whole.crossings, holed.crossings) and torch.equal(whole.inside, holed.inside)


def test_unusable_rows_are_never_clean(body, clean):
    poses, betas = clean[:4].clone(), torch.zeros(4, 10)
    poses[0, 0], poses[1, 40], betas[2, 0] = torch.nan, torch.inf, 1e9
    found = cloaf.check(body, poses, betas)
    assert (found.crossings.tolist(), found.clean.tolist()) == ([-1, -1, -1, 0], [False, False, False, True])
    assert cloaf.check(body, poses[:0]).crossings.shape == (0,)
