"""The authors' checkpoints, against a plain NumPy implementation of each branch, and a prior that threads share."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import cloaf
from tests.stand_ins import noisy_poses

TREE = [-1, -1, -1, *range(1, 9), 9, 9, 9, 12, 13, 14, *range(16, 20)]
WIDTHS = [126, 32, 16, 1]
ACTIVATIONS = {
    "lrelu": lambda x: np.maximum(x, 0.01 * x),
    "relu": lambda x: np.maximum(x, 0),
    "softplus": lambda x: np.logaddexp(0, 100 * x) / 100,
}


@pytest.fixture(scope="module")
def state():
    rng = np.random.default_rng(0)
    shapes = {f"dfnet.lin{index}": (WIDTHS[index + 1], WIDTHS[index]) for index in range(3)}
    for joint, parent in enumerate(TREE):
        shapes[f"enc.net.{joint}.net.0"] = (10, 4 if parent < 0 else 10)
        shapes[f"enc.net.{joint}.net.2"] = (6, 10)
    # The weights are small, so that the values lie where softplus differs from ReLU.
    arrays = {f"{name}.weight": rng.normal(0, 0.5 * shape[1] ** -0.5, shape) for name, shape in shapes.items()}
    arrays |= {f"{name}.bias": np.zeros(shape[0]) for name, shape in shapes.items()}
    arrays["dfnet.lin2.weight"] = np.abs(arrays["dfnet.lin2.weight"])
    return {key: array.astype(np.float32) for key, array in arrays.items()}


@pytest.fixture
def poses():
    poses = noisy_poses(5, seed=0).double()
    poses[:, 12] = 4.0  # Past a half turn, a quaternion's w is negative.
    return poses


def save(state, folder):
    folder.mkdir(exist_ok=True)
    path = folder / "checkpoint_epoch_best.tar"
    torch.save({"epoch": 3, "model_state_dict": {key: torch.tensor(array) for key, array in state.items()}}, path)
    return path


def distances(state, poses, version, encoder, decoder):
    def layer(name, x):
        return x @ state[f"{name}.weight"].T + state[f"{name}.bias"]

    quaternions = Rotation.from_rotvec(poses[:, 3:66].reshape(-1, 3).numpy()).as_quat().reshape(-1, 21, 4)
    quaternions = quaternions[..., [3, 0, 1, 2]]
    if version == "version2":
        quaternions[quaternions[..., 0] < 0] *= -1
    else:
        quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
    features = []
    for joint, parent in enumerate(TREE):
        x = quaternions[:, joint] if parent < 0 else np.c_[quaternions[:, joint], features[parent]]
        for index in (0, 2):
            x = ACTIVATIONS[encoder](layer(f"enc.net.{joint}.net.{index}", x))
        features.append(x)
    x = np.hstack(features)
    for index in range(2):
        x = ACTIVATIONS[decoder](layer(f"dfnet.lin{index}", x))
    return ACTIVATIONS["softplus" if decoder == "softplus" else "relu"](layer("dfnet.lin2", x))[:, 0]


@pytest.mark.parametrize(
    ("version", "encoder", "decoder", "subfolder"),
    [
        ("version2", "softplus", "softplus", "."),
        ("version2", "relu", "lrelu", "checkpoints"),
        ("main", "lrelu", "softplus", "."),
    ],
)
def test_the_config_says_how_a_checkpoint_computes(
    version, encoder, decoder, subfolder, state, poses, tmp_path, caplog
):
    dims = "32, 16" if version == "version2" else "[32, 16]"
    (tmp_path / "config.yaml").write_text(
        f"model:\n  DFNet:\n    dims: {dims}\n    act: {decoder}\n    beta: 100\n"
        f"  StrEnc:\n    use: True\n    use: True\n    act: {encoder}\n    beta: 100\n"
    )
    prior = cloaf.prior.load(save(state, tmp_path / subfolder))
    np.testing.assert_allclose(prior.distance(poses), distances(state, poses, version, encoder, decoder), rtol=1e-6)
    assert not caplog.text


@pytest.mark.parametrize(
    ("folder", "named", "version", "activation"),
    [
        ("a", None, "main", "lrelu"),
        ("a", "version2", "version2", "softplus"),
        ("version2", None, "version2", "softplus"),
    ],
)
def test_what_is_assumed_without_a_config_is_said(folder, named, version, activation, state, poses, tmp_path, caplog):
    prior = cloaf.prior.load(save(state, tmp_path / folder), version=named)
    expected = distances(state, poses, version, activation, activation)
    np.testing.assert_allclose(prior.distance(poses), expected, rtol=1e-6)
    assert f"`{version}`, with {activation}" in caplog.text


def test_threads_with_different_dtypes_share_one_prior(poses):
    prior = cloaf.prior.pretrained()
    inputs = [poses, poses.float()] * 10
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(prior.distance, inputs))
    assert [result.dtype for result in results] == [values.dtype for values in inputs]
    assert all(torch.allclose(result.double(), results[0], atol=1e-4) for result in results)
    assert {weight.dtype for weight in prior.parameters()} == {torch.float32}

    prior.load_state_dict({key: value / 2 for key, value in prior.state_dict().items()})
    assert torch.allclose(prior.distance(poses).float(), prior.distance(poses.float()), atol=1e-4)
