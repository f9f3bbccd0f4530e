"""The exact test on whole bodies, against libigl and the oracle."""

import dataclasses
import json
import subprocess
import sys

import igl
import numpy as np
import torch

import cloaf
from cloaf.collision.check import contains
from cloaf.collision.topology import hole_caps
from tests.reference import Referee
from tests.stand_ins import noisy_poses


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


def test_fingers_that_no_joint_can_part_do_not_spoil_every_pose(body, clean):
    template = body.template.copy()
    template[4578] += 1.3 * (template[4637] - template[4578])  # One finger now pierces the next.
    pierced = dataclasses.replace(body, template=template)
    assert len(Referee(pierced).crossing_faces(template)) > 0
    assert cloaf.check(pierced, clean).clean.all()
