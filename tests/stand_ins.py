"""Made-up poses and body models, in the layouts of the licensed ones."""

import pickle
import sys
import types
from unittest import mock

import numpy as np
import scipy.sparse
import torch
from scipy.spatial.transform import Rotation

from cloaf.datasets.motions import sample_clips
from cloaf.io.assets import shipped_keyposes

FINGER_PARENTS = [k for first in range(0, 15, 3) for k in (-1, first, first + 1)]


def noisy_poses(count, seed, noise=0.15):
    rng = np.random.default_rng(seed)
    keys = shipped_keyposes()
    poses = keys[rng.integers(len(keys), size=count)] + rng.normal(0, noise, (count, 66))
    return torch.from_numpy(np.pad(poses, ((0, 0), (0, 6))))


def hand_poses(count, seed):
    """SMPL-X poses with the arms out, and hands from loose to tightly curled."""
    rng, poses = np.random.default_rng(seed), np.zeros((count, 55, 3))
    curl = (rng.uniform(0.1, 1.3, (count, 1)) + rng.normal(0, 0.15, (count, 30))) * np.tile([1] * 12 + [0.5] * 3, 2)
    poses[:, 25:] = rng.normal(0, 0.1, (count, 30, 3))
    poses[:, 25:, 2] += curl * np.repeat([-1, 1], 15)
    return torch.from_numpy(poses.reshape(count, -1))


def arms_down(angle=1.2):
    pose = torch.zeros(72, dtype=torch.float64)
    pose[16 * 3 + 2], pose[17 * 3 + 2] = -angle, angle
    return pose


def leg_sweep(frames):
    """The left leg swings from front to back, held so far inwards that it passes through the right one."""
    poses = arms_down(0.7).repeat(frames, 1)
    poses[:, 3], poses[:, 5] = torch.linspace(-0.6, 0.6, frames), -0.25
    return poses


def write_motions(folder):
    for clip in sample_clips(3, 40, np.random.default_rng(5)):
        poses = np.pad(clip.poses, ((0, 0), (0, 84)))
        poses[:, :3] = (Rotation.from_euler("x", 90, degrees=True) * Rotation.from_rotvec(poses[:, :3])).as_rotvec()
        np.savez(
            folder / f"{clip.name}_poses.npz",
            poses=poses,
            trans=np.zeros((40, 3)),
            betas=np.zeros(16),
            gender="male",
            mocap_framerate=30.0,
        )
    np.savez(folder / "shape.npz", betas=np.zeros(16), gender="male")
    return folder


def smpl_arrays(body, size=1.0, shapes=10):
    """Not the open body: its faces are in another order, and its correctives are dense, as SMPL's are."""
    rng = np.random.default_rng(0)
    return {
        "v_template": body.template * size,
        "f": body.faces[::-1].astype(np.uint32),
        "shapedirs": np.pad(body.shapedirs, ((0, 0), (0, 0), (0, shapes - 10)), constant_values=1e-3),
        "posedirs": body.posedirs + rng.normal(0, 1e-4, (1, 3, 207)) * np.cos(5 * body.template[..., None]),
        "J_regressor": body.joint_regressor,
        "weights": body.weights,
        "kintree_table": np.array([body.parents, range(24)]).astype(np.uint32),
    }


def chumpy_pickle(arrays):
    """Protocol 2, with chumpy's and SciPy's classes under the names that they had in Python 2."""
    chumpy = types.ModuleType("chumpy.ch")
    chumpy.Ch = type("Ch", (), {"__module__": "chumpy.ch"})
    content = {**arrays, "J_regressor": scipy.sparse.csc_matrix(arrays["J_regressor"]), "bs_style": "lbs"}
    for key in ("v_template", "shapedirs", "weights"):
        content[key] = chumpy.Ch()
        content[key].__dict__.update(x=arrays[key], _dirty_vars={"x"}, _itr=None)
    with mock.patch.dict(sys.modules, {"chumpy": types.ModuleType("chumpy"), "chumpy.ch": chumpy}):
        data = pickle.dumps(content, 2)
    return data.replace(b"scipy.sparse._csc\n", b"scipy.sparse.csc\n").replace(b"numpy._core.", b"numpy.core.")


def h36m_regressor(body):
    """Rows in SPIN's order, taken from the body's own joints."""
    rows = body.joint_regressor[[0, 1, 4, 7, 2, 5, 8, 3, 12, 15, 15, 16, 18, 20, 17, 19, 21]]
    rows[10] = np.eye(1, len(body.template), body.template[:, 1].argmax())
    return rows


SIZES = {"neutral": 1.0, "male": 1.06, "female": 0.94}


def write_smpl_download(folder, body):
    inner = folder / "SMPL_python_v.1.0.0" / "smpl" / "models"
    inner.mkdir(parents=True)
    for name, gender in (("basicModel_f", "female"), ("basicmodel_m", "male"), ("basicModel_neutral", "neutral")):
        (inner / f"{name}_lbs_10_207_0_v1.0.0.pkl").write_bytes(chumpy_pickle(smpl_arrays(body, SIZES[gender])))
    np.save(folder / "J_regressor_h36m.npy", h36m_regressor(body))
    return folder


def smplx_arrays(body):
    """55 joints. The hands follow the first finger joints, and there is a hole in the face and a loose eyeball."""
    import trimesh

    parents = [*body.parents[:22], 15, 15, 15]
    for wrist, first in ((20, 25), (21, 40)):
        parents += [wrist if k < 0 else first + k for k in FINGER_PARENTS]
    source = [*range(22), 15, 15, 15, *[22] * 15, *[23] * 15]
    nose = body.template[body.weights[:, 15] > 0.9][body.template[body.weights[:, 15] > 0.9, 2].argmax()]
    faces = body.faces[np.linalg.norm(body.template[body.faces].mean(1) - (nose - [0, 0.035, 0.01]), axis=1) > 0.015]
    eye = trimesh.creation.icosphere(1, 0.012)
    added, rng = len(eye.vertices), np.random.default_rng(0)
    weights = np.zeros((len(body.template) + added, 55))
    weights[:-added, [*range(22), 25, 40]], weights[-added:, 23] = body.weights, 1
    return {
        "v_template": np.r_[body.template, eye.vertices + nose + [0.03, 0.035, -0.035]],
        "f": np.r_[faces, eye.faces + len(body.template)],
        "shapedirs": np.pad(
            np.concatenate([body.shapedirs, 0.1 * body.shapedirs], 2), ((0, added), (0, 0), (0, 0)), "edge"
        ).astype(np.float32),
        "posedirs": np.pad(body.posedirs[..., :189], ((0, added), (0, 0), (0, 297))).astype(np.float32),
        "J_regressor": np.pad(body.joint_regressor[source], ((0, 0), (0, added))),
        "weights": weights,
        "kintree_table": np.array([parents, range(55)]),
        **{f"hands_components{side}": rng.normal(0, 0.05, (45, 45)) for side in "lr"},
        **{f"hands_mean{side}": rng.normal(0, 0.05, 45) for side in "lr"},
    }
