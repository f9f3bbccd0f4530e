"""Layouts with several spaces, several copies of the pose, or a skeleton of their own. Each test writes its input."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.datasets.motions import sample_clips
from cloaf.io.bodies import open_body
from cloaf.poses.files import read_poses
from cloaf.poses.motions import read_clips
from cloaf.poses.options import Reading
from cloaf.poses.subjects import load_subject
from tests.poses import producers
from tests.poses.producers import BETAS, JOINTS, MATRICES, PARENTS, PELVIS, POSES, REST, TRANS
from tests.poses.test_producers import BONES, rig_names, same_poses, write

CAMERA = Rotation.from_rotvec([2.9, 0.3, -0.2])
CAMERA_SHIFT = np.array([0.1, 0.9, 5.0])
EXTRINSICS = np.tile(np.r_[np.c_[CAMERA.as_matrix(), CAMERA_SHIFT], [[0, 0, 0, 1]]], (6, 1, 1))
INTRINSICS = np.array([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]])
MUJOCO_ORDER = [0, 1, 4, 7, 10, 2, 5, 8, 11, 3, 6, 9, 12, 15, 13, 16, 18, 20, 22, 14, 17, 19, 21, 23]
IS_GOOD = np.array([True, True, False, True, False, True])


def rotated(poses, rotation):
    roots = rotation * Rotation.from_rotvec(poses[:, :3])
    return np.c_[roots.as_rotvec(), poses[:, 3:]].astype(np.float32)


SEEN = rotated(POSES, CAMERA)
SEEN_TRANS = (CAMERA.apply(PELVIS) + CAMERA_SHIFT - REST[0]).astype(np.float32)
Z_UP = rotated(POSES, Rotation.from_euler("x", 90, degrees=True))


def matrices_of(poses):
    return Rotation.from_rotvec(poses.reshape(-1, 3)).as_matrix().reshape(len(poses), -1, 3, 3)


def in_world(local):
    world = local.copy()
    for joint in range(1, local.shape[1]):
        world[:, joint] = world[:, PARENTS[joint]] @ local[:, joint]
    return world


def relative_to_parents(world):
    local = world.copy()
    local[:, 1:] = world[:, PARENTS[1 : world.shape[1]]].swapaxes(2, 3) @ world[:, 1:]
    return local


def widened(poses, width=165):
    return np.pad(poses[:, :66], ((0, 0), (0, width - 66)))


@pytest.fixture
def rewritten(run, tmp_path):
    """Repair some content like itself, and give the new content and the messages."""

    def call(content, *flags):
        path = write(tmp_path / "in.pkl", "pickle", content)
        code, _, err = run("fix", path, "-o", tmp_path / "out.pkl", "--like-input", *flags)
        assert code == 0, err
        return pickle.loads((tmp_path / "out.pkl").read_bytes()), err

    return call


# A world and a camera


def pixels_of(poses):
    joints = producers.joints_of(poses, TRANS) @ CAMERA.as_matrix().T + CAMERA_SHIFT
    return (joints @ INTRINSICS.T)[..., :2] / joints[..., 2:]


def emdb():
    return {
        "gender": "female",
        "good_frames_mask": IS_GOOD,
        "kp2d": pixels_of(POSES),
        "camera": {"intrinsics": INTRINSICS, "extrinsics": EXTRINSICS},
        "smpl": {"poses_root": POSES[:, :3], "poses_body": POSES[:, 3:], "trans": TRANS, "betas": BETAS[0]},
    }


def gvhmr():
    return {
        f"smpl_params_{space}": {"global_orient": poses[:, :3], "body_pose": poses[:, 3:66], "transl": trans}
        for space, poses, trans in (("global", POSES, TRANS), ("incam", SEEN, SEEN_TRANS))
    }


def prompthmr():
    people = {}
    for track, rows in ((1, slice(3)), (4, slice(3, 6))):
        matrices = matrices_of(widened(SEEN[rows]))
        matrices[:, 25:] = 0
        people[track] = {
            "frames": np.arange(6)[rows],
            "smplx_cam": {"rotmat": matrices, "pose": widened(SEEN[rows], 75), "trans": SEEN_TRANS[rows]},
            "smplx_world": {"pose": widened(POSES[rows]), "shape": BETAS[rows], "trans": TRANS[rows]},
        }
    return {"camera": {"img_focal": 500.0}, "people": people}


def glamr():
    person = {"smpl_pose": POSES[:, 3:], "frames": np.arange(6), "exist_frames": np.ones(6, bool)}
    person |= {"smpl_orient_world": POSES[:, :3], "root_trans_world": PELVIS}
    person |= {"smpl_orient_cam": SEEN[:, :3], "root_trans_cam": SEEN_TRANS + REST[0]}
    return {"person_data": {0: person}}


def three_dpw():
    return {"poses": [POSES], "trans": [TRANS], "genders": ["m"], "campose_valid": [IS_GOOD], "cam_poses": EXTRINSICS}


@pytest.mark.parametrize("layout", [emdb, gvhmr, prompthmr, glamr, three_dpw])
def test_a_file_is_read_in_its_world_or_in_its_camera(layout, tmp_path):
    path = write(tmp_path / "in", "pickle", layout())
    world = load_subject(path).file
    assert same_poses(world.poses, POSES) and np.allclose(world.trans, TRANS, atol=1e-5)
    assert world.up != "-y"

    seen = load_subject(path, in_camera=True)
    assert same_poses(seen.poses, SEEN) and same_poses(seen.file.poses, SEEN)
    assert np.isfinite(seen.poses).all()
    assert np.allclose(seen.file.trans, SEEN_TRANS, atol=1e-5)
    assert seen.file.up == "-y"
    assert np.array_equal(seen.file.is_valid, IS_GOOD if layout in (emdb, three_dpw) else None)


@pytest.mark.parametrize("key", ["imgname", "image_path", "Img_Path"])
def test_each_rows_image_is_named(key, tmp_path):
    names = np.array([f"take\\{row}.jpg".encode() for row in range(6)])
    file = read_poses(write(tmp_path / "in", "npz", {"poses": POSES, key: names}))
    assert file.image_names() == [f"take/{row}.jpg" for row in range(6)]


# No stale copies


def phc_quaternions(poses):
    """As PHC's converter makes them, for a humanoid that stands along z at rest."""
    world = in_world(matrices_of(poses)) @ Rotation.from_quat([0.5, 0.5, 0.5, 0.5]).inv().as_matrix()
    return {
        key: Rotation.from_matrix(matrices[:, MUJOCO_ORDER].reshape(-1, 3, 3)).as_quat().reshape(-1, 24, 4)
        for key, matrices in (("pose_quat_global", world), ("pose_quat", relative_to_parents(world)))
    }


def test_phcs_quaternions_follow_the_repair_and_keep_their_signs(rewritten):
    quaternions = {key: -values for key, values in phc_quaternions(Z_UP).items()}
    clip = {"pose_aa": Z_UP, "trans_orig": TRANS, "root_trans_offset": PELVIS, **quaternions}
    content, _ = rewritten({"a": clip, "b": pickle.loads(pickle.dumps(clip))})
    for repaired in content.values():
        assert not np.allclose(repaired["pose_aa"], Z_UP, atol=0.01)
        for key, expected in phc_quaternions(repaired["pose_aa"]).items():
            assert np.abs((repaired[key] * expected).sum(axis=2)).min() > 1 - 1e-6
            assert (repaired[key] * clip[key]).sum(axis=2).min() > 0
            assert np.array_equal(repaired[key][0], clip[key][0])


def test_a_copy_is_renewed_or_dropped_and_another_pose_is_named(rewritten):
    shuffled = POSES.reshape(6, 24, 3)[:, ::-1, [2, 0, 1]]
    extras = {"global_rotations": in_world(MATRICES), "retargeted": shuffled, "init_pose": POSES / 2}
    content, err = rewritten({"poses": POSES, **extras})
    assert np.allclose(content["global_rotations"], in_world(matrices_of(content["poses"])), atol=1e-5)
    assert "retargeted" not in content and "`retargeted` came from the old poses" in err
    assert np.array_equal(content["init_pose"], POSES / 2) and "`init_pose` are no copy" in err


def test_both_of_prompthmrs_spaces_are_repaired(rewritten):
    content, err = rewritten(prompthmr())
    world = np.concatenate([person["smplx_world"]["pose"] for person in content["people"].values()])
    cameras = [person["smplx_cam"] for person in content["people"].values()]
    matrices = np.concatenate([camera["rotmat"] for camera in cameras])
    assert not same_poses(world, POSES) and "came from" not in err and "no copy" not in err
    assert same_poses(np.concatenate([camera["pose"] for camera in cameras]), rotated(world, CAMERA))
    assert np.allclose(matrices[:, :22], matrices_of(rotated(world, CAMERA))[:, :22], atol=1e-5)
    assert not matrices[:, 25:].any()


def test_emdbs_pixels_follow_the_repair(rewritten):
    content, _ = rewritten(emdb())
    poses = np.c_[content["smpl"]["poses_root"], content["smpl"]["poses_body"]]
    assert np.abs(content["kp2d"] - pixels_of(POSES)).max() > 1
    assert np.allclose(content["kp2d"], pixels_of(poses), atol=0.01)


def test_positions_are_clean_when_read_again_though_they_hold_no_wrist(run, tmp_path, monkeypatch):
    monkeypatch.setattr("cloaf.workflows.writing_back.MAX_RETRIES", 5)  # Retries that turn the wrist need more.
    poses = np.zeros((4, 24, 3))
    poses[:, 16, 2] = np.linspace(-1.2, -1.26, 4)
    poses[:, 17, 2] = 1.1
    poses[:, 18] = [0, -0.15, -0.4]  # The left hand sinks into the thigh.
    joints = producers.joints_of(poses.reshape(4, 72), np.zeros((4, 3)))[:, :22]
    path = write(tmp_path / "in.npy", "npy", joints)
    assert run("check", path)[0] == 1
    assert run("fix", path, "-o", tmp_path / "out.npy", "--like-input")[0] == 0
    assert run("check", tmp_path / "out.npy")[0] == 0
    assert np.linalg.norm(np.load(tmp_path / "out.npy") - joints, axis=2).mean() < 0.01


# Further layouts


def test_multihmr_has_its_jaw_last_and_is_placed_by_its_pelvis(rewritten, tmp_path):
    rotvecs = np.concatenate([POSES[:, :66], np.full((6, 90), 0.02), np.full((6, 3), 0.1)], axis=1).reshape(6, 53, 3)
    people = [
        {"rotvec": rotvecs[row], "transl_pelvis": PELVIS[row, None], "transl": JOINTS[row, 15], "v3d": np.ones((99, 3))}
        | {"rotmat": matrices_of(rotvecs)[row]}
        for row in range(6)
    ]
    file = load_subject(write(tmp_path / "in", "pickle", people)).file
    assert (file.producer, file.up, file.tracks.tolist()) == ("Multi-HMR", "-y", list(range(6)))
    assert np.allclose(file.poses, np.c_[POSES[:, :66], np.tile([0.1] * 3 + [0] * 6 + [0.02] * 90, (6, 1))])
    assert np.allclose(file.trans + open_body("smplx").rest_joints(np.zeros(0))[0], PELVIS, atol=1e-5)

    content, err = rewritten(people)
    repaired = np.stack([person["rotvec"] for person in content])
    assert not np.allclose(repaired, rotvecs, atol=0.01) and "`v3d`" in err
    assert np.allclose([person["rotmat"] for person in content], matrices_of(repaired), atol=1e-5)
    heads = producers.joints_of(widened(repaired.reshape(6, -1), 72), TRANS)[:, 15]
    assert np.allclose([person["transl"] for person in content], heads, atol=1e-3)


@pytest.mark.parametrize(("num_frames", "num_people"), [(3, 2), (3, 1), (1, 2)])
def test_smplerx_has_a_file_for_each_frame_and_person(num_frames, num_people, tmp_path):
    for row, (frame, person) in enumerate(np.ndindex(num_frames, num_people)):
        shapes = {"left_hand_pose": (15, 3), "right_hand_pose": (15, 3), "betas": (1, 10), "expression": (1, 10)}
        shapes |= {f"{part}_pose": (1, 3) for part in ("jaw", "leye", "reye")}
        arrays = {key: np.zeros(shape) for key, shape in shapes.items()}
        arrays |= {"global_orient": POSES[row, None, :3], "body_pose": POSES[row, 3:66].reshape(21, 3)}
        np.savez(tmp_path / f"{frame + 1:05}_{person}.npz", transl=TRANS[row, None], **arrays)
    relaxed = np.full((2, 45), 0.05)
    subject = load_subject(tmp_path, Reading(body="open-smplx"), swap=lambda body: replace(body, hand_mean=relaxed))
    file = subject.file
    assert (file.producer, file.up, file.shared_space) == ("SMPLer-X", "-y", False)
    assert list(zip(file.frames - 1, file.tracks, strict=True)) == list(np.ndindex(num_frames, num_people))
    assert same_poses(file.poses, POSES[: len(file)]) and np.allclose(subject.poses[:, 75:], 0.05)


def test_camerahmrs_translation_is_cam_t(tmp_path):
    content = {"pose": SEEN.reshape(6, 24, 3), "cam_t": SEEN_TRANS, "cam_int": np.tile(INTRINSICS, (6, 1, 1))}
    file = read_poses(write(tmp_path / "in", "npz", content | {"scale": np.full(6, 2.0)}))
    assert (file.up, file.unrelated, file.warnings) == ("-y", True, [])
    assert np.array_equal(file.trans, SEEN_TRANS)


@pytest.fixture(scope="module")
def motion():
    return next(sample_clips(1, 30, np.random.default_rng(3))).poses[::5]


@pytest.mark.parametrize("num_contacts", [0, 4])
def test_phumas_rows_are_told_from_a_pose_without_its_root(num_contacts, motion, tmp_path):
    file = read_poses(write(tmp_path / "in", "npy", np.c_[TRANS, motion[:, :66], np.ones((6, num_contacts))]))
    assert (file.producer, file.up) == ("PHUMA", "y")
    assert same_poses(file.poses, motion) and np.array_equal(file.trans, TRANS)
    with pytest.raises(cloaf.InputError, match="without its root, or PHUMA's"):
        read_poses(write(tmp_path / "in", "npy", motion[:, 3:]))


def lafan1_axes():
    """Each joint's axes in a T-pose: x along its bone, and z against the axis about which a knee or an elbow bends."""
    right, up = np.array([-1.0, 0, 0]), np.array([0, 1.0, 0])
    children = {1: 4, 2: 5, 4: 7, 5: 8, 7: 10, 8: 11, 13: 16, 14: 17, 16: 18, 17: 19, 18: 20, 19: 21, 3: 6, 9: 12}
    sides = dict.fromkeys((1, 2, 4, 5, 7, 8, 10, 11), right)
    sides |= dict.fromkeys((13, 16, 18, 20), up) | dict.fromkeys((14, 17, 19, 21), -up)
    leaves = {10: [0, 0, 1.0], 11: [0, 0, 1.0], 20: -right, 21: right}
    axes = []
    for joint in range(22):
        x = BONES[children[joint]] if joint in children else np.array(leaves.get(joint, up))
        x = x / np.linalg.norm(x)
        y = np.cross(sides.get(joint, -right), x)
        y = y / np.linalg.norm(y)
        axes.append(np.c_[x, y, np.cross(x, y)])
    return np.array(axes)


@pytest.mark.parametrize("rig", ["MoMask", "LAFAN1"])
def test_a_bvh_gives_back_every_joints_rotation_with_its_twist(rig, motion, run, tmp_path):
    axes = lafan1_axes() if rig == "LAFAN1" else np.tile(np.eye(3), (22, 1, 1))
    units_per_metre = 100 if rig == "LAFAN1" else 1
    names = [name.removesuffix("Base") for name in rig_names("Spine", "Spine1", "Spine2", "Neck")]
    offsets = units_per_metre * np.einsum("jab,ja->jb", axes[PARENTS[:22].clip(0)], BONES[:22])
    poses = np.r_[motion, POSES]
    rotations = relative_to_parents(in_world(matrices_of(poses[:, :66])) @ axes)
    path = tmp_path / "in.bvh"
    path.write_text(producers.bvh_of(names, offsets, rotations, units_per_metre * np.r_[PELVIS, PELVIS]))

    file = load_subject(path).file
    assert np.abs(matrices_of(file.poses[:, :66]) - matrices_of(poses[:, :66])).max() < 0.03
    assert np.allclose(file.trans, np.r_[TRANS, TRANS], atol=1e-3)
    assert run("fix", path, "-o", tmp_path / "out.bvh", "--like-input")[0] == 0
    assert run("check", tmp_path / "out.bvh")[0] == 0


# What a file states of itself

LYING = rotated(POSES, Rotation.from_euler("z", 90, degrees=True))
AMASS_KEYS = {"trans": TRANS, "betas": np.zeros(16), "gender": "male"}


@pytest.mark.parametrize(
    ("content", "up"),
    [
        ({"poses": POSES}, None),
        ({"poses": LYING}, None),
        ({"poses": Z_UP}, "z"),
        ({"poses": widened(POSES, 156), **AMASS_KEYS}, None),
        ({"poses": widened(LYING, 156), **AMASS_KEYS}, "z"),
        ({"poses": widened(POSES, 156), "dmpls": np.zeros((6, 8))}, "z"),
        ({"poses": widened(POSES, 156), "dmpls": np.zeros((6, 8)), "up_axis": "Y_UP"}, "y"),
    ],
)
def test_one_of_amasss_keys_does_not_make_z_the_up_axis(content, up, tmp_path):
    assert read_poses(write(tmp_path / "in", "npz", content | {"mocap_framerate": 30.0})).up == up


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"poses": Z_UP}, POSES),
        ({"poses": POSES}, POSES),
        ({"poses": LYING, "up_axis": "y"}, LYING),
        ({"poses": rotated(LYING, Rotation.from_euler("x", 180, degrees=True)), "up_axis": "-y"}, LYING),
    ],
)
def test_a_clip_is_turned_upright_from_its_own_axis(content, expected, tmp_path):
    (clip,) = read_clips(write(tmp_path / "in.npz", "npz", content))
    assert same_poses(clip.poses, expected)


FACTS = {"gender": "f", "fps": 25, "up_axis": "z", "shape": [480, 640]}


@pytest.mark.parametrize(
    "content",
    [
        {"poses": POSES, "meta": FACTS},
        {"smpl": {"poses": POSES}, "Info": FACTS},
        {"frames": [{"pose": pose} for pose in POSES], "subject": FACTS},
        {"0": {"poses": POSES[:3]}, "1": {"poses": POSES[3:]}, "metadata": FACTS},
        gvhmr() | {"meta": FACTS},
    ],
)
def test_a_description_beside_the_poses_is_read(content, tmp_path):
    file = read_poses(write(tmp_path / "in", "pickle", content))
    assert (file.gender, file.fps, file.up, file.betas.size) == ("female", 25, "z", 0)
    assert same_poses(file.poses, POSES)


@pytest.mark.parametrize("rate", [np.nan, 0, -30, np.inf, []])
def test_a_frame_rate_that_is_none_is_named(rate, run, caplog, tmp_path):
    path = write(tmp_path / "in.npz", "npz", {"poses": POSES, "mocap_framerate": rate})
    list(read_clips(path))
    assert f"{path}: its frame rate `mocap_framerate` is" in caplog.text
    facts = json.loads(run("info", path, "--json")[1])
    assert facts["fps"] is None and "pass --fps" in facts["warnings"][0]
    assert not read_poses(path, Reading(fps=30)).warnings


def test_a_bvhs_frame_time_of_nan_is_named(tmp_path):
    text = producers.bvh_of(rig_names("Spine", "Spine1", "Spine2", "Neck"), BONES, MATRICES, PELVIS)
    (tmp_path / "in.bvh").write_text(text.replace("Time: 0.016667", "Time: nan"))
    assert "`Frame Time`" in read_poses(tmp_path / "in.bvh").warnings[0]


ROWS = POSES.tolist()


@pytest.mark.parametrize(
    ("content", "record"),
    [
        ([{"pose": ROWS[0]}, {"pose": ROWS[1]}, {"pose": ROWS[2][:-1]}], "in entry 2, `pose`"),
        ({"poses": [*ROWS[:4], ["n/a", *ROWS[4][1:]]]}, "in row 4"),
        ({"poses": [*ROWS[:3], ROWS[3][:-1]]}, r"row 3 has shape \(71,\)"),
        ({"poses": POSES, "frame_ids": [0, 1, np.nan, 3, 4, 5]}, "row 2"),
        ({"walk": {"poses": POSES}, "run": {"poses": POSES[:, :50]}}, "in `run`"),
        ({"poses": POSES, "meta": {"gender": "other"}}, "`meta.gender`"),
        (emdb() | {"camera": {"intrinsics": INTRINSICS}}, "`camera` has no `extrinsics`"),
    ],
)
def test_a_refusal_names_the_file_the_record_and_a_remedy(content, record, tmp_path):
    with pytest.raises(cloaf.InputError, match=f"in.pkl: .*{record}.*; "):
        read_poses(write(tmp_path / "in.pkl", "pickle", content))
