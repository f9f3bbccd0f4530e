import copy
import csv
import json
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.body.skeleton import JOINT_NAMES
from cloaf.poses.options import Reading
from cloaf.poses.subjects import load_subject
from tests.poses import producers
from tests.poses.producers import JOINTS, LAYOUTS, MATRICES, PARENTS, PELVIS, POSES, REST, TRANS


def write(path, kind, content):
    with path.open("wb") as stream:
        if kind == "npz":
            np.savez(stream, **content)
        elif kind == "npy":
            np.save(stream, content)
        else:
            stream.write(pickle.dumps(content) if kind == "pickle" else json.dumps(content).encode())
    return path


def load(path, kind):
    """As the producer would."""
    if kind == "npz":
        arrays = np.load(path, allow_pickle=True)
        return {key: array.item() if array.dtype == object else array for key, array in arrays.items()}
    if kind == "npy":
        array = np.load(path, allow_pickle=True)
        return array if array.ndim else array.item()
    return pickle.loads(path.read_bytes()) if kind == "pickle" else json.loads(path.read_text())


def outline(value):
    if isinstance(value, dict):
        return {key: outline(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(outline, value))
    return type(value), getattr(value, "shape", None), getattr(value, "dtype", None)


def same_poses(one, other):
    return (
        Rotation.from_rotvec(one[:, :66].reshape(-1, 3)) * Rotation.from_rotvec(-other[:, :66].reshape(-1, 3))
    ).magnitude().max() < 1e-4


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_read_rightly_and_written_back_as_it_came(name, run, tmp_path):
    kind, content, wanted = LAYOUTS[name]
    file = load_subject(path := write(tmp_path / "in", kind, content)).file
    assert (
        file.producer == name
        and same_poses(file.poses, POSES)
        and np.allclose(file.trans, wanted.get("trans", TRANS), atol=1e-5)
    )
    assert [ids.tolist() for ids in file.tracks_and_frames()] == [list(wanted["tracks"]), list(wanted["frames"])]
    assert (file.up, file.fps) == (wanted.get("up"), wanted.get("fps"))
    assert wanted.get("genders") == (None if file.genders is None else file.genders.tolist())

    assert run("fix", path, "-o", tmp_path / "own.npz")[0] == 0
    code, _, err = run("fix", path, "-o", tmp_path / "like", "--like-input")
    own, back = np.load(tmp_path / "own.npz"), load_subject(tmp_path / "like").file
    clean = own["status"] == "clean"
    assert code == 0 and 0 < clean.sum() < 6 and np.array_equal(back.poses[clean], file.poses[clean])
    assert same_poses(back.poses, own["poses"]) and np.allclose(back.trans, own["trans"], atol=1e-5)
    before, after = (outline(load(own, kind)) for own in (path, tmp_path / "like"))
    if dropped := {"HybrIK": "pred_phi", "3DPW": "poses_60Hz"}.get(name):
        assert before.pop(dropped) and f"`{dropped}`" in err
    assert after == before


def test_copies_and_joints_are_renewed(run, tmp_path):
    def fixed(name, *flags):
        path = write(tmp_path / "in", *LAYOUTS[name][:2])
        assert (
            run("fix", path, "-o", tmp_path / "like", "--like-input", *flags)[0]
            == run("fix", path, "-o", tmp_path / "own.npz", *flags)[0]
            == 0
        )
        return load(tmp_path / "like", "pickle"), np.load(tmp_path / "own.npz")

    edge, own = fixed("EDGE", "--floor", "0.5", "--up", "y")
    joints = producers.joints_of(own["poses"], own["trans"])
    assert not np.allclose(own["trans"], TRANS, atol=0.01) and np.allclose(edge["smpl_trans"], joints[:, 0], atol=1e-4)
    assert np.allclose(edge["full_pose"], joints, atol=1e-4) and np.allclose(own["full_pose"], joints, atol=1e-4)
    wham, own = fixed("WHAM")
    world = np.r_[wham[0]["pose_world"], wham[1]["pose_world"]]
    assert np.array_equal(world[:, 3:], own["poses"][:, 3:]) and np.array_equal(world, own["pose_world"])
    assert np.array_equal(world[:3, :3], LAYOUTS["WHAM"][1][0]["pose_world"][:, :3])


def test_an_object_that_cannot_be_rebuilt_and_the_input_itself_are_refused(refused, tmp_path):
    path = write(tmp_path / "in.pkl", "pickle", {"poses": POSES, "turn": Rotation.identity()})
    assert "cannot be rebuilt" in refused("fix", path, "-o", tmp_path / "out.pkl", "--like-input")
    assert "never overwritten" in refused("fix", path, "-o", path, "--like-input")


def test_half_precision_is_tested_as_it_is_stored(body, run, tmp_path):
    run("fix", write(tmp_path / "in", "npy", POSES.astype(np.float16)), "-o", tmp_path / "out", "--like-input")
    stored = np.load(tmp_path / "out")
    moved = (stored != POSES.astype(np.float16)).any(1)
    assert (
        stored.dtype == np.float16
        and moved.any()
        and cloaf.check(body, torch.tensor(stored).double()).clean[moved].all()
    )


@pytest.mark.parametrize("name", ["joints", "features", "MDM", "other proportions"])
def test_positions_are_fitted_and_written_back(name, run, tmp_path):
    joints = JOINTS[:, :22] - JOINTS[0, 0] * np.float32([1, 0, 1])
    joints = joints * np.float32([1.05, 1.2, 1.05]) if name == "other proportions" else joints
    contents = {
        "features": producers.features_of(joints),
        "MDM": {"motion": joints.transpose(1, 2, 0)[None].copy(), "text": ["a"], "lengths": [6]},
    }
    path = write(tmp_path / "in.npy", "npy", contents.get(name, joints))
    code, _, err = run("fix", path, "-o", tmp_path / "out.npy", "--like-input")
    subject, back = load_subject(path), load_subject(tmp_path / "out.npy")
    body, poses, betas = subject.in_torch()
    fitted = body.pose(poses, betas, torch.tensor(subject.file.trans)).joints[:, :22].numpy()
    assert np.allclose(subject.file.positions, joints, atol=1e-5) and (subject.file.up, subject.file.fps) == ("y", 20)
    assert np.linalg.norm(fitted - joints, axis=2).mean() < (0.04 if name == "other proportions" else 0.003)
    assert code == 0 and "were fitted" in err and cloaf.check(*back.in_torch()).clean.all()
    assert np.array_equal(back.file.positions[0], subject.file.positions[0]) and not np.array_equal(
        back.file.positions, joints
    )


BONES = REST - np.where(PARENTS[:, None] < 0, 0, REST[PARENTS])


def rig_names(*spine_and_neck):
    """Return CMU's or Mixamo's joint names, in SMPL's order."""
    limbs = "UpLeg", "Leg", "Foot", "ToeBase", "Shoulder", "Arm", "ForeArm", "Hand"
    names = [side + limb for limb in limbs for side in ("Left", "Right")]
    for joint, name in zip((0, 3, 6, 9, 12, 15), ("Hips", *spine_and_neck, "Head"), strict=True):
        names.insert(joint, name)
    return names


def test_a_cmu_motion_is_scaled_to_the_body_and_loses_its_added_t_pose(tmp_path):
    rotations = MATRICES.copy()
    rotations[0] = np.eye(3)
    names = rig_names("LowerBack", "Spine", "Spine1", "Neck1")
    units_per_metre = 0.45 / 0.0254
    text = producers.bvh_of(names, units_per_metre * BONES, rotations, units_per_metre * PELVIS)
    (tmp_path / "in.bvh").write_text(text)
    file = load_subject(tmp_path / "in.bvh").file
    assert file.frames.tolist() == [1, 2, 3, 4, 5] and file.up == "y"
    assert np.abs(producers.joints_of(file.poses, file.trans) - JOINTS[1:])[:, :22].max() < 1e-3


@pytest.mark.parametrize("skeleton", ["SMPL", "Mixamo"])
def test_bvh_is_read_and_written_back(skeleton, run, tmp_path):
    offsets = 100 * BONES
    names = JOINT_NAMES[24]
    rotations = MATRICES.copy()
    if skeleton == "Mixamo":  # its left arm hangs at rest
        names = [f"mixamorig:{name}" for name in rig_names("Spine", "Spine1", "Spine2", "Neck")]
        hang = Rotation.from_euler("z", -0.8)
        offsets[[18, 20]], rotations[:, 16] = hang.apply(offsets[[18, 20]]), rotations[:, 16] @ hang.inv().as_matrix()
    text = producers.bvh_of(names, offsets, rotations, 100 * PELVIS)
    (path := tmp_path / "in.bvh").write_text(text.replace("\n", "\r\n"), "utf-16", newline="")
    file = load_subject(path).file
    assert file.fps == 60 and np.abs(producers.joints_of(file.poses, file.trans) - JOINTS)[:, :22].max() < 1e-3
    assert run("fix", path, "-o", tmp_path / "out.bvh", "--like-input")[0] == run("check", tmp_path / "out.bvh")[0] == 0
    changed = [
        a != b for a, b in zip(text.splitlines(), (tmp_path / "out.bvh").read_text("utf-16").splitlines(), strict=True)
    ]
    assert not any(changed[:-5]) and any(changed)
    path.write_text(text[:-200])
    with pytest.raises(cloaf.InputError, match="frame 5 has"):
        load_subject(path)


def test_exported_angles_do_not_jump(run, tmp_path):
    poses = np.zeros((60, 72))
    poses[:, :3] = Rotation.from_rotvec(np.outer(np.linspace(0, 4 * np.pi, 60), [0, 1, 0])).as_rotvec()
    run("fix", write(tmp_path / "in", "npy", poses), "-o", tmp_path / "out.npz", "--export", tmp_path / "a.bvh")
    assert np.abs(np.diff(np.loadtxt((tmp_path / "a.bvh").read_text().splitlines()[-60:]), axis=0)).max() < 15
    assert same_poses(load_subject(tmp_path / "a.bvh").file.poses, poses)


ROOT, BODY, HAND = POSES[:, :3], POSES[:, 3:66], np.full((6, 45), 0.1)


@pytest.mark.parametrize(
    "content",
    [
        {"smpl": {"poses_root": ROOT, "poses_body": POSES[:, 3:], "trans": TRANS}, "camera": {"width": 1440}},
        {"smplx_root_pose": ROOT, "smplx_body_pose": BODY, "cam_trans": TRANS},
        {"root_orient": ROOT, "pose_body": BODY, "pose_lhand": HAND, "pose_rhand": HAND, "trans": TRANS},
        {"body": {"params": {"pose_aa": POSES, "transl": TRANS}}, "object": {"params": {"transl": TRANS + 1}}},
    ],
)
def test_other_spellings_are_read_whole(content, tmp_path):
    file = load_subject(write(tmp_path / "in", "pickle", content)).file
    assert np.allclose(file.poses[:, :66], POSES[:, :66]) and np.allclose(file.trans, TRANS) and not file.warnings
    assert "pose_lhand" not in content or np.allclose(file.poses[:, 66:], 0.1)


@pytest.mark.parametrize(
    ("key", "value", "kind"),
    [("glob_aa", ROOT, "a root"), ("pred_cam_t", TRANS, "a translation"), ("hand_l", HAND, "fingers")],
)
def test_an_unread_part_is_named(key, value, kind, tmp_path):
    file = load_subject(write(tmp_path / "in", "npz", {"body_pose": BODY, key: value})).file
    assert f"`{key}` looks like {kind}" in " ".join(file.warnings)


QUATERNIONS = Rotation.from_rotvec(POSES.reshape(-1, 3)).as_quat().reshape(6, 24, 4)
APART = [{"pose": POSES[k].tolist(), "trans": [k, 0, 0]} for k in range(2)]


@pytest.mark.parametrize(
    ("content", "cause", "flags"),
    [
        ({"poses": producers.SIX_BY_ROWS}, "6d-rows` or `--rotations 6d-columns", {"rotations": "6d-rows"}),
        ({"poses": np.degrees(POSES)}, "--rotations degrees", {"rotations": "degrees"}),
        ({"poses": POSES.reshape(2, 3, 72)}, "--first-axis people", {"first_axis": "people"}),
        (APART, "--first-axis frames` or `--first-axis people", {"first_axis": "people"}),
        (
            {"poses": POSES, "trans": np.outer([0, 2] * 3, [1, 0, 0])},
            "2 people who take turns",
            {"first_axis": "frames"},
        ),
        ({"poses": JOINTS[:, ::-1]}, "joint positions", None),
        ({"poses": np.random.default_rng(0).normal(0, 1.5, (6, 72))}, "further than a person can", None),
    ],
)
def test_two_readings_are_named_with_the_flag_that_chooses(content, cause, flags, tmp_path):
    with pytest.raises(cloaf.InputError, match=cause):
        load_subject(path := write(tmp_path / "in", "pickle", content))
    if flags:
        file = load_subject(path, Reading(**flags)).file
        assert same_poses(file.poses, POSES[: len(file.poses)]) and len(set(file.tracks_and_frames()[0])) == 1 + (
            "people" in flags.values()
        )


def test_rotations_that_are_called_positions_are_not_reported_as_damage(refused, tmp_path):
    path = write(tmp_path / "in", "npz", {"global_orient": ROOT, "body_pose": BODY})
    assert "`body_pose` holds rotations, not positions" in refused("info", path, "--rotations", "positions")


def test_info_says_what_was_read_and_what_was_left(run, tmp_path):
    content = {
        "poses": QUATERNIONS,
        "root_position": TRANS,
        "body_scale": 1.1,
        "world_rotation_global_rot": POSES[:, 3:6],
        "note": "x",
    }
    facts = json.loads(run("info", write(tmp_path / "in", "pickle", content), "--json", "--fps", 25)[1])
    assert (facts["producer"], facts["people"], facts["frames"], facts["fps"], facts["translation"]) == (
        "unknown",
        1,
        6,
        25,
        None,
    )
    assert facts["unread_keys"] == list(content)[1:]
    assert [warning.split()[4].strip(",") for warning in facts["warnings"]] == ["translation", "scale", "root"]
    doubled = np.pad(POSES, ((0, 0), (0, 93)))
    doubled[:, 37 * 3] = 1.7
    assert "added twice" in run("info", write(tmp_path / "in", "npy", doubled))[1]


@settings(max_examples=400)
@given(st.integers(0, 10**6))
def test_a_changed_key_gives_the_right_reading_or_a_message(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    name = rng.choice([name for name, (_, content, _) in LAYOUTS.items() if isinstance(content, dict)])
    content, wanted = copy.deepcopy(LAYOUTS[name][1:])
    inner = content
    while isinstance(nested := inner[key := list(inner)[rng.integers(len(inner))]], dict):
        inner = nested
    value, change = inner.pop(key), rng.choice(["rename", "drop", "reshape", "reorder"])
    if change != "drop":
        flat = change == "reshape" and getattr(value, "ndim", 0) > 1
        inner[f"my_{key}" if change == "rename" else key] = (
            value.reshape(*([1, *value.shape] if seed % 2 else [len(value), -1])) if flat else value
        )
    try:
        file = load_subject(write(tmp_path_factory.mktemp("keys") / "in", "pickle", content), quiet=True).file
    except cloaf.InputError:
        return
    rows = [int(np.abs(POSES[:, 3:66] - pose[3:66]).max(1).argmin()) for pose in file.poses]
    rooted = np.allclose(file.poses[:, :3], POSES[rows, :3], atol=1e-4) or (
        change == "drop" and not file.poses[:, :3].all()
    )
    placed = np.allclose(file.trans, TRANS[rows], atol=1e-4) or (
        not file.trans.any() and (change == "drop" or "trans" in wanted)
    )
    right = np.allclose(file.poses[:, 3:66], POSES[rows, 3:66], atol=1e-4) and rooted and placed
    assert right or file.warnings, (name, key, change)


@pytest.fixture
def dataset(tmp_path):
    (frames := tmp_path / "data/b/take").mkdir(parents=True)
    for row in range(3):
        write(frames / f"{row:03d}.json", "json", [LAYOUTS["EasyMocap"][1]["annots"][row] | {"id": 4}])
    for name in ("=sum.npz", "b/one.npz", "b/shape.npz"):
        write(tmp_path / "data" / name, "npz", {"poses": POSES[:3]})
    (tmp_path / "data/b/bad.pkl").write_text("no")
    return tmp_path / "data"


def test_a_folder_is_mirrored_and_its_shards_equal_one_run(dataset, run, refused, tmp_path):
    code, out, err = run("fix", dataset, "-o", tmp_path / "whole")
    for shard in ("1/2", "2/2"):
        run("fix", dataset, "-o", tmp_path / "parts", "--shard", shard)
    whole, parts = (
        {p.relative_to(top).as_posix(): p.read_bytes() for p in top.rglob("*.[nc]*")}
        for top in (tmp_path / "whole", tmp_path / "parts")
    )
    assert code == 1 and "1 could not be read" in out and "bad.pkl" in err
    assert whole == parts and set(whole) == {"=sum.npz", "b/one.npz", "b/take.npz", "summary.csv"}
    rows = {row["file"]: row for row in csv.DictReader(whole["summary.csv"].decode().splitlines())}
    assert rows["'=sum.npz"]["frames"] == rows["b/take"]["frames"] == "3" and rows["b/bad.pkl"]["error"]
    written = (tmp_path / "whole/b/one.npz").stat().st_mtime_ns
    (tmp_path / "whole/b/take.npz").unlink()
    run("fix", dataset, "-o", tmp_path / "whole")
    assert (tmp_path / "whole/b/one.npz").stat().st_mtime_ns == written and run("check", tmp_path / "whole")[0] == 0
    assert "never overwritten" in refused("fix", dataset, "-o", dataset / "b")


def test_a_folder_of_frames_is_one_motion_and_a_bad_frame_costs_itself(dataset, run, tmp_path):
    (dataset / "b/take/007.json").write_text("[{")
    code, _, err = run("fix", dataset / "b/take", "-o", tmp_path / "like", "--like-input")
    back = load_subject(tmp_path / "like").file
    assert code == 1 and "007.json" in err and back.tracks.tolist() == [4] * 3 and back.frames.tolist() == [0, 1, 2]


def test_the_real_cases_match_their_readings(shared):
    for expected in (shared / "data/cases").glob("*.expected.npz"):
        name, wanted = expected.name.removesuffix(".expected.npz"), np.load(expected)
        file = load_subject(next(p for p in expected.parent.iterdir() if p.stem == name), quiet=True).file
        ours, theirs = (
            np.lexsort(file.tracks_and_frames()[::-1]),
            np.lexsort((wanted["frame_ids"], wanted["track_ids"])),
        )
        assert (file.fps, file.up) == (wanted.get("fps"), wanted.get("up_axis")), name
        if "joints" in wanted:
            assert np.allclose(file.positions[ours], wanted["joints"][theirs], atol=1e-4), name
        else:
            assert same_poses(file.poses[ours], wanted["poses"][theirs]) and np.allclose(
                file.trans[ours], wanted["trans"][theirs], atol=1e-4
            ), name


@pytest.mark.parametrize("line", ["// exported", "```json"])
def test_a_line_before_json_is_named(line, refused, tmp_path):
    (tmp_path / "in.json").write_text(f"{line}\n{json.dumps(POSES.tolist())}")
    assert "a comment or a Markdown fence" in refused("info", tmp_path / "in.json")
