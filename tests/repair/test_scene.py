import dataclasses
import json

import av
import igl
import igl.predicates
import numpy as np
import pytest
import torch
import trimesh

import cloaf
from tests.reference import Referee, between
from tests.stand_ins import arms_down, leg_sweep

FRAMES = 8


@pytest.fixture(scope="module")
def walk():
    """One person's shoulder brushes through another's, whose feet are in the floor. A third stands far off."""
    poses, trans = arms_down(1.2).repeat(3 * FRAMES, 1), torch.zeros(3, FRAMES, 3).double()
    trans[1, :, 0], trans[1, :, 2] = 0.4, torch.linspace(-0.4, 0.05, FRAMES)
    trans[2, :, 0], trans[1:, :, 1] = 9.0, 0.04
    return (
        poses,
        trans.flatten(0, 1),
        {"track_ids": np.repeat([5, 2, 9], FRAMES), "frame_ids": np.tile(np.arange(FRAMES), 3)},
    )


@pytest.fixture(scope="module")
def floor(body):
    return float(body.template[:, 1].min()) + 0.03


def test_crossings_between_people_are_counted_as_by_libigl(body, walk, floor):
    poses, trans, order = walk
    found = cloaf.check(body, poses, trans=trans, together=True, floor=floor, up="y", **order)
    meshes = body.pose(poses, None, trans).vertices.numpy()
    wanted = {(FRAMES + k, k): between(body, meshes[k], meshes[FRAMES + k]) for k in (0, FRAMES - 1)}
    counts = {meeting.rows: meeting.crossings for meeting in found.meetings}
    assert {rows: counts.get(rows, 0) for rows in wanted} == wanted and max(wanted.values()) > min(wanted.values()) == 0
    assert np.allclose(found.below, np.repeat([0.03, 0, 0], FRAMES), atol=1e-3) and found.clean[2 * FRAMES :].all()


def test_people_part_but_stay_close_and_planted(body, walk, floor):
    poses, trans, order = walk
    result = cloaf.untangle_motion(body, poses, trans=trans, together=True, floor=floor, up="y", **order)
    before, after = (
        body.pose(*parts).vertices.numpy() for parts in ((poses, None, trans), (result.poses, None, result.trans))
    )
    last = FRAMES - 1, 2 * FRAMES - 1
    assert (
        "failed" not in result.status
        and after[..., 1].min() > floor - 1e-4
        and after[:FRAMES, :, 1].min(1).max() < floor + 0.002
    )
    assert not any(between(body, after[k], after[FRAMES + k]) for k in (4, FRAMES - 1))
    assert Referee(body).crossings(result.poses[list(last)]) == [0, 0]
    assert igl.point_mesh_squared_distance(after[last[0]], after[last[1]], body.faces)[0].min() < 0.02**2
    assert all(np.abs(after[row] - before[row])[:, 0].max() > 0.003 for row in last)
    assert np.abs(after - before)[:FRAMES, body.template[:, 1] < floor + 0.02][..., ::2].max() < 0.003
    assert torch.equal(result.poses[2 * FRAMES :], poses[2 * FRAMES :]) and set(result.status[2 * FRAMES :]) == {
        "clean"
    }
    again = cloaf.untangle_motion(body, poses, trans=trans, together=True, floor=floor, up="y", threads=3, **order)
    assert torch.equal(again.poses, result.poses)


def test_a_body_wholly_inside_another_is_not_clean(body):
    small = dataclasses.replace(body, template=0.05 * body.template, posedirs=0 * body.posedirs)
    people = {"track_ids": np.arange(2), "frame_ids": np.zeros(2, int), "together": True, "bodies": {1: small}}
    poses, trans = torch.zeros(2, 72), torch.tensor([[1.0, 0, 0], [1.0, -0.1, 0]])
    found = cloaf.check(body, poses, trans=trans, **people)
    assert [meeting.crossings for meeting in found.meetings] == [0] and not found.clean.any()
    result = cloaf.untangle_motion(body, poses, trans=trans, **people)
    assert "failed" not in result.status and cloaf.check(body, result.poses, trans=result.trans, **people).clean.all()


def test_the_command_names_people_and_combines_with_strict(body, walk, floor, run, tmp_path):
    poses, trans, order = walk
    rows = np.flatnonzero((order["frame_ids"] > 5) & (order["track_ids"] < 9))
    np.savez(
        path := tmp_path / "in.npz",
        poses=poses[rows],
        trans=trans[rows],
        **{key: ids[rows] for key, ids in order.items()},
    )
    code, out, err = run("check", path, "--together", "--floor", "auto")
    assert code == 1 and "person 2's right" in out and "person 5's left" in out and "the floor is estimated" in err
    flags = "--together", f"--floor={floor}"
    assert (
        run(
            "fix",
            path,
            "-o",
            tmp_path / "out.npz",
            *flags,
            "--strict",
            "--meshes",
            tmp_path / "m",
            "--export",
            tmp_path / "a.mp4",
        )[0]
        == 0
    )
    assert json.loads(run("check", tmp_path / "out.npz", *flags, "--json")[1])["colliding"] == 0
    one, other = (np.asarray(trimesh.load(tmp_path / f"m/{row:06d}.obj", process=False).vertices) for row in (1, 3))
    assert not len(
        igl.predicates.find_self_intersections(np.r_[one, other], np.r_[body.faces, body.faces + len(one)])[1]
    )
    with av.open(tmp_path / "a.mp4") as container:
        assert len(list(container.decode(video=0))) == 2


def test_a_row_that_fails_comes_back_unchanged(body, walk, floor):
    poses, trans, _ = walk
    trans = trans.clone()
    trans[3] = torch.nan
    result = cloaf.untangle_motion(body, poses[:5], trans=trans[:5], floor=floor, up="y")
    assert result.status.tolist() == ["fixed"] * 3 + ["failed", "fixed"] and torch.equal(result.poses[3], poses[3])


@pytest.mark.parametrize(
    ("content", "flag", "cause"),
    [
        ({}, "--together", "no translations"),
        ({"trans": [[0, 0, 0], [0, 0, 1], [0, 0, 0], [1, 0, 0.0]]}, "--together", "not in one space"),
        ({"trans": np.ones((4, 3)), "pred_cam": np.ones((4, 3))}, "--floor=0", "up axis"),
        ({"poses": np.outer([1.6, -1.6, 0, 3], np.eye(72)[2])}, "--floor=auto", "up axis"),
    ],
)
def test_what_does_not_place_people_is_refused(content, flag, cause, refused, tmp_path):
    np.savez(tmp_path / "in.npz", **{"poses": np.zeros((4, 72)), "track_ids": [0, 0, 1, 1]} | content)
    assert cause in refused("fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", flag)


def test_no_frame_strays_far_from_its_repair_alone(body):
    poses = leg_sweep(24)
    along, alone = (
        (body.pose(repair(body, poses).poses).vertices - body.pose(poses).vertices).norm(dim=-1).amax(1)
        for repair in (cloaf.untangle_motion, cloaf.untangle)
    )
    assert along.max() > 0.04 and (along - alone).max() < 0.05


def test_smoothing_follows_the_noise(body):
    true = arms_down(0.7).repeat(90, 1)
    true[:, 18 * 3 + 1] = torch.linspace(0, 9, 90).sin() / 2 - 0.6
    errors = []
    for noise in (0.0, 0.03):
        given = true + noise * torch.randn_like(true)
        result = cloaf.untangle_motion(body, given, smooth="auto").poses
        errors.append([float((poses - true).diff(2, 0).abs().mean()) for poses in (given, result)])
    assert errors[0][1] < 1e-5 and errors[1][1] < 0.1 * errors[1][0]
