"""Each producer's layout is written here as formats' own descriptions give it, from poses that are known."""

import collections
import json
import os
import pickle
import zipfile

import joblib
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import cloaf
from cloaf.io.bodies import load_body
from cloaf.io.containers import read_container
from cloaf.poses.files import read_poses
from cloaf.poses.writing.npz import write_poses
from tests.stand_ins import chumpy_pickle, noisy_poses, smpl_arrays

POSES = noisy_poses(4, seed=0).float().numpy()
POSES[:, :3] = 2.0, 0.3, -0.2
MATRICES = Rotation.from_rotvec(POSES.reshape(-1, 3)).as_matrix().reshape(4, 24, 3, 3).astype(np.float32)
BETAS, TRANS = np.linspace(-1, 1, 40, dtype=np.float32).reshape(4, 10), np.arange(12, dtype=np.float32).reshape(4, 3)
TRACKS, FRAMES = [3, 3, 7, 7], [0, 2, 1, 2]


def npz(path, content):
    with path.open("wb") as stream:
        np.savez(stream, **content)


def npy(path, content):
    with path.open("wb") as stream:
        np.save(stream, content)


def text(encoding):
    return lambda path, content: path.write_text(
        json.dumps(content, default=np.ndarray.tolist, indent=1), encoding=encoding
    )


def tensors(content):
    return {k: tensors(v) for k, v in content.items()} if isinstance(content, dict) else torch.tensor(content)


def by_track(key, poses, **more):
    return {
        track: {
            key: poses[rows],
            "betas": BETAS[rows],
            "frame_ids": np.array(FRAMES)[rows],
            "verts": np.zeros((2, 9, 3)),
            "joints2d": None,
        }
        | {name: values[rows] for name, values in more.items()}
        for track, rows in ((3, slice(2)), (7, slice(2, 4)))
    }


def phalp():
    frames = {
        f"video/{k:06d}.jpg": {"time": k, **{key: [] for key in ("tid", "tracked_time", "smpl", "camera", "bbox")}}
        for k in range(3)
    }
    for row, (track, frame, unseen) in enumerate([*zip(TRACKS, FRAMES, [0] * 4, strict=True), (3, 1, 1)]):
        smpl = {"global_orient": MATRICES[row % 4, :1], "body_pose": MATRICES[row % 4, 1:], "betas": BETAS[row % 4]}
        for key, value in {
            "tid": track,
            "tracked_time": unseen,
            "smpl": smpl,
            "camera": TRANS[row % 4],
            "bbox": np.ones(4),
        }.items():
            frames[f"video/{frame:06d}.jpg"][key].append(value)
    return frames


def dump(**options):
    return lambda path, content: joblib.dump(content, path, **options)


def save(**options):
    return lambda path, content: torch.save(tensors(content), path, **options)


def pickled(protocol):
    return lambda path, content: path.write_bytes(pickle.dumps(content, protocol))


SPLIT = {"global_orient": POSES[:, :3], "body_pose": POSES[:, 3:66], "betas": BETAS, "transl": TRANS}
PLAIN = {"poses": POSES, "betas": BETAS, "trans": TRANS}
ROMP = {
    t: {"smpl_thetas": list(v["pose"]), "smpl_betas": list(v["betas"]), "frame_id": v["frame_ids"].tolist()}
    for t, v in by_track("pose", POSES).items()
}
LAYOUTS = {
    "npz": (npz, PLAIN),
    "big-endian and Fortran": (npz, {"Pose": np.asfortranarray(POSES.astype(">f8")), "shape": BETAS}),
    "npy": (npy, POSES.reshape(4, 24, 3)),
    "npy of a dict": (npy, PLAIN),
    "matrices": (npz, {"pred_rotmat": MATRICES, "pred_shape": BETAS}),
    "flat matrices": (npz, {"poses": MATRICES.reshape(4, 216)}),
    "a batch axis": (npz, {"poses": POSES[None], "betas": BETAS[None]}),
    "amass": (
        npz,
        {
            "poses": np.pad(POSES, ((0, 0), (0, 84))),
            "gender": b"female",
            "mocap_framerate": 120.0,
            "dmpls": np.zeros((4, 8)),
        },
    ),
    "amass stage II": (
        npz,
        {
            "poses": np.pad(POSES, ((0, 0), (0, 93))),
            "root_orient": POSES[:, :3],
            "markers_meta": {"a": 1},
            "mocap_frame_rate": 120.0,
        },
    ),
    "vibe": (dump(), by_track("pose", POSES)),
    "pare": (dump(compress=("gzip", 3)), by_track("pose", MATRICES)),
    "wham": (dump(), collections.defaultdict(dict, by_track("pose", POSES, pose_world=0 * POSES, trans=TRANS))),
    "4d-humans": (dump(compress=3), phalp()),
    "gvhmr": (
        save(),
        {
            "smpl_params_global": SPLIT,
            "smpl_params_incam": {**SPLIT, "transl": -TRANS},
            "K_fullimg": np.ones((4, 3, 3)),
        },
    ),
    "old torch": (save(_use_new_zipfile_serialization=False), PLAIN),
    "pickled tensors": (pickled(4), tensors(PLAIN)),
    "romp": (npz, {"results": {"smpl_thetas": POSES, "smpl_betas": BETAS, "cam_trans": TRANS}}),
    "romp video": (npz, {"results": {"a.jpg": {}}, "sequence_results": ROMP}),
    "prox": (
        pickled(2),
        SPLIT | {"left_hand_pose": np.ones((4, 12)), "right_hand_pose": np.ones((4, 12)), "jaw_pose": np.zeros((4, 3))},
    ),
    "pickle 0": (pickled(0), PLAIN),
    "pickle 5": (pickled(5), PLAIN),
    ".smpl": (
        npz,
        {
            "smplVersion": 2,
            "gender": 1,
            "bodyPose": POSES[:, :66].reshape(4, 22, 3),
            "bodyTranslation": TRANS,
            "frameRate": 25.0,
        },
    ),
    "json": (text("utf-8-sig"), PLAIN),
    "json by frame": (
        text("utf-16"),
        [{"pose": pose, "betas": betas} for pose, betas in zip(POSES, BETAS, strict=True)],
    ),
    "json, nested": (text("utf-8"), {"name": "x", "frames": [{"smpl": {"pose": pose}} for pose in POSES]}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_poses(name, tmp_path):
    write, content = LAYOUTS[name]
    write(tmp_path / "no_suffix", content)
    found = read_poses(tmp_path / "no_suffix")
    order = np.arange(4) if found.tracks is None else np.argsort(found.tracks, kind="stable")
    assert np.allclose(found.poses[order, :66], POSES[:, :66], atol=1e-5)
    assert not found.betas.size or np.allclose(found.betas[order], BETAS)
    assert not found.trans.any() or np.allclose(found.trans[order], TRANS)
    if name in ("vibe", "pare", "wham", "4d-humans", "romp video"):
        assert (found.tracks[order].tolist(), found.frames[order].tolist()) == (TRACKS, FRAMES)

    write_poses(tmp_path / "out.npz", found, np.array(["clean"] * 4))
    assert dict(np.load(tmp_path / "out.npz", allow_pickle=False))["cloaf_version"] == 1
    again = read_poses(tmp_path / "out.npz")
    assert np.array_equal(again.poses, found.poses) and (again.up, again.fps, again.family) == (
        found.up,
        found.fps,
        found.family,
    )


@pytest.mark.parametrize("name", LAYOUTS)
def test_mangled_files_are_read_or_refused(name, tmp_path):
    write, content = LAYOUTS[name]
    write(path := tmp_path / "poses", content)
    data, rng, refusals = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(60):
        mangled = bytearray(data[: rng.integers(len(data))] if trial % 3 == 0 else data)
        for at in rng.integers(min(len(data), 300) if trial % 2 else len(data), size=3 * (trial % 3 > 0)):
            mangled[at] = rng.integers(256)
        path.write_bytes(mangled)
        try:
            assert read_poses(path).poses.shape[1] in (72, 156, 165)
        except cloaf.InputError as error:
            assert str(path) in str(error)
            refusals += 1
    assert refusals >= 20


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"body_pose": np.zeros((1, 32)), "global_orient": np.zeros((1, 3))}, "VPoser"),
        ({"poses": np.degrees(POSES)}, "degrees"),
        ({"poses": np.zeros((3, 144))}, "6D"),
        ({"poses": np.zeros((3, 69))}, "without its root"),
        ({"poses": np.ones((3, 24, 3, 3))}, "not rotations"),
        ({"poses": POSES, "betas": BETAS[:3]}, "does not match"),
        ({"poses": np.zeros((5, 2, 72))}, "which is people"),
        ({"poses": np.zeros((0, 72))}, "holds 0 poses"),
        ({"global_orient": np.zeros((0, 3)), "body_pose": np.zeros((0, 63))}, "holds 0 poses"),
        ({"poses": POSES, "gender": "robot"}, "gender"),
        ({"poses": POSES, "cloaf_version": 2}, "upgrade"),
        ({"joints": np.zeros((4, 24, 3))}, "only joints"),
        ({"v_template": np.zeros((9, 3))}, "body model"),
    ],
)
def test_what_cannot_be_a_pose_is_refused_by_name(content, cause, tmp_path):
    npz(tmp_path / "bad.npz", content)
    with pytest.raises(cloaf.InputError, match=cause):
        read_poses(tmp_path / "bad.npz")


def test_loading_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    for write in (pickled(2), dump(compress=3), npz, lambda path, content: torch.save(content, path)):
        write(tmp_path / "file", {"poses": POSES, "note": Trap()})
        assert np.array_equal(read_poses(tmp_path / "file").poses, POSES)
    assert not (tmp_path / "sprung").exists()


def test_limits_refuse_quickly(tmp_path):
    (tmp_path / "deep.json").write_text("[" * 100_000)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("poses.npy", "w") as stream:
        np.lib.format.write_array_header_1_0(stream, {"shape": (10**12, 72), "descr": "<f4", "fortran_order": False})
    laughs = [0.0] * 100
    for _ in range(6):
        laughs = [laughs] * 100
    pickled(4)(tmp_path / "laughs.pkl", {"poses": laughs})
    for name in ("deep.json", "huge.npz", "laughs.pkl"):
        with pytest.raises(cloaf.InputError, match=name):
            read_poses(tmp_path / name)


def test_tensors_keep_their_strides_and_precision(tmp_path):
    base = torch.randn(6, 5)
    content = {
        "view": base[2:, 1::2].T,
        "half": base.bfloat16(),
        "parameter": torch.nn.Parameter(base),
        "scalar": torch.tensor(3),
    }
    torch.save(content, tmp_path / "a.pt")
    assert all(
        np.array_equal(array, content[key].detach().float()) for key, array in read_container(tmp_path / "a.pt").items()
    )


def test_real_samples(shared):
    widths = {"romp_flat.npz": 72, "smplifyx_frame.pkl": 165, "smplx_stageii_like.npz": 165}
    assert {name: read_poses(shared / "data/formats" / name).poses.shape[1] for name in widths} == widths


def test_models_are_found_by_gender_and_read_without_chumpy(body, models, monkeypatch):
    monkeypatch.setenv("CLOAF_BODY", str(models))
    male, wanted = load_body(gender="m"), smpl_arrays(body, 1.06)
    assert np.array_equal(male.template, wanted["v_template"]) and np.array_equal(
        male.joint_regressor, wanted["J_regressor"]
    )
    assert male.parents[0] == -1 and not male.is_open and male.mesh_id != body.mesh_id


def test_300_shapes_and_a_missing_gender(body, tmp_path):
    (tmp_path / "basicmodel_f_lbs_10_207_0_v1.1.0.pkl").write_bytes(chumpy_pickle(smpl_arrays(body, shapes=300)))
    assert load_body(tmp_path, gender="female").num_betas == 300
    with pytest.raises(cloaf.InputError, match=r"SMPL_MALE.*found female smpl.*smpl\.is\.tue\.mpg\.de"):
        load_body(tmp_path, gender="male")


@pytest.mark.parametrize(("key", "cause"), [("v_template", "metres"), ("f", "not a mesh"), ("weights", "sum to one")])
def test_unsound_models_are_refused(body, key, cause, tmp_path):
    arrays = smpl_arrays(body)
    npz(tmp_path / "model.npz", arrays | {key: arrays[key] * 1000})
    with pytest.raises(cloaf.InputError, match=cause):
        load_body(tmp_path / "model.npz")
