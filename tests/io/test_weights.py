import numpy as np
import pytest


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"gender": "neutral"}, "is no checkpoint, since `gender` is no tensor"),
        ({"trans": np.zeros((2, 3), ">f4")}, "is no checkpoint, since `trans` is no tensor"),
        ({"cloaf": np.zeros(2)}, "its description is damaged"),
        ({}, "holds no network"),
    ],
)
def test_a_pose_file_is_refused_as_a_checkpoint(extra, message, refused, tmp_path):
    np.savez(tmp_path / "poses.npz", poses=np.zeros((2, 72)), **extra)
    assert f"poses.npz: {message}" in refused("export", tmp_path / "poses.npz", "-o", tmp_path / "a.pt")
    assert not (tmp_path / "a.pt").exists()
