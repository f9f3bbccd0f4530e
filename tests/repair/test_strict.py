import json

import igl
import igl.predicates
import ipctk
import numpy as np
import pytest
import torch
import trimesh

import cloaf
from cloaf.collision.creases import creases_of
from tests.reference import meeting
from tests.stand_ins import arms_down, noisy_poses


def test_every_pair_that_libigl_finds_is_found(body):
    creases, poses = creases_of(body), torch.cat([noisy_poses(3, seed=0, noise=0.3), torch.zeros(1, 72).double()])
    for vertices in body.pose(poses).vertices.numpy():
        ours = creases.crossing_pairs(creases.collider.set_vertices(vertices))
        wanted = meeting(vertices, creases.faces.astype(np.int64))
        assert set(map(frozenset, ours.tolist())) == set(map(frozenset, wanted.tolist()))
    assert cloaf.check(body, poses, creases=True).creased.tolist() == [True, True, True, False]


@pytest.mark.parametrize("suffix", ["obj", "ply"])
def test_written_meshes_have_no_crossing_and_little_else_moves(body, colliding, run, tmp_path, suffix):
    poses = colliding[:3].clone()
    poses[2] = torch.nan
    np.savez(tmp_path / "in.npz", poses=poses, trans=np.full((3, 3), 40.0))
    words = "--independent", "--strict", "--meshes", tmp_path / "meshes", "--mesh-format", suffix
    code, out, err = run("fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", *words, "--export", tmp_path / "a.bvh")
    saved = np.load(tmp_path / "out.npz")
    assert code == 1 and "2 strict meshes, 1 failed" in out and "nor can a.bvh" in err
    assert saved["strict"].tolist() == [True, True, False] and len(list((tmp_path / "meshes").iterdir())) == 2
    assert json.loads(run("check", tmp_path / "out.npz", "--json")[1])["creased_frames"] == 2
    for row, plain in enumerate(body.pose(torch.from_numpy(saved["poses"][:2])).vertices.numpy() + 40):
        mesh = trimesh.load(tmp_path / f"meshes/{row:06d}.{suffix}", process=False)
        vertices, moves = np.asarray(mesh.vertices), np.linalg.norm(mesh.vertices - plain, axis=1)
        assert np.array_equal(mesh.faces, body.faces) and not len(meeting(vertices, body.faces))
        assert not ipctk.has_intersections(ipctk.CollisionMesh(vertices, igl.edges(body.faces), body.faces), vertices)
        assert moves.mean() < 0.0015 and (moves < 1e-5).mean() > 0.8


def test_offsets_are_smoother_in_a_motion_than_alone(body):
    poses = cloaf.untangle_motion(body, torch.stack([arms_down(angle) for angle in np.linspace(1.2, 1.35, 10)])).poses
    alone, along = (cloaf.strict_meshes(body, poses, independent=flag) for flag in (True, False))
    rough = [(meshes.vertices - body.pose(poses).vertices).diff(2, 0).norm(dim=-1).mean() for meshes in (alone, along)]
    assert along.strict.all() and rough[1] < 0.8 * rough[0]


def test_an_arm_that_is_wrung_thin_becomes_strict(body):
    pose = torch.zeros(24, 3)
    pose[[16, 18, 20]] = torch.tensor([[-1.4, -1, -1.6], [0, -0.2, 0.1], [1.9, 0.1, 1]])
    meshes = cloaf.strict_meshes(body, pose.view(1, 72))
    assert meshes.strict.all() and not len(meeting(meshes.vertices[0], body.faces))


def test_a_colliding_pose_gives_no_strict_mesh(body, colliding):
    found = cloaf.strict_meshes(body, colliding[:1])
    assert not found.strict.any() and found.vertices.isnan().all()


def test_a_gap_is_kept_between_limbs(body):
    owner = body.weights.argmax(1)
    trunk, arms = body.faces[np.isin(owner[body.faces], [0, 1, 2, 3]).all(1)], np.isin(owner, [20, 21, 22, 23])

    def distance(vertices):
        vertices = vertices[0].double().numpy()
        return igl.point_mesh_squared_distance(vertices[arms], vertices, trunk)[0].min() ** 0.5

    touching = cloaf.untangle(body, arms_down(1.75)[None]).poses
    result = cloaf.untangle(body, touching, gap=4)
    assert result.status[0] == "fixed" and distance(body.pose(touching).vertices) < 0.003
    assert 0.004 <= distance(body.pose(result.poses).vertices) < 0.02
    meshes = cloaf.strict_meshes(body, result.poses, gap=4)
    assert meshes.strict.all() and distance(meshes.vertices) >= 0.004
