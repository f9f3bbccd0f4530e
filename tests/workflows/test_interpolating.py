"""`cloaf interpolate`."""

import json

import numpy as np

from tests.stand_ins import arms_down, leg_sweep


def test_interpolate(run, refused, tmp_path):
    np.savez(tmp_path / "in.npz", poses=leg_sweep(9))
    assert run("interpolate", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--frames", 12)[0] == 0
    assert json.loads(run("check", tmp_path / "out.npz", "--json")[1])["crossings"] == [0] * 12
    assert "end pose collides" in refused("interpolate", tmp_path / "in.npz", "-o", tmp_path / "b.npz", "--rows", 0, 4)


def test_a_motion_longer_than_its_file_has_one_gender_and_a_mesh_for_each_frame(run, tmp_path):
    np.savez(tmp_path / "in.npz", poses=arms_down(0.7).repeat(2, 1), gender=["male", "female"], track_ids=[0, 1])
    words = "interpolate", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--rows", 1, 0, "--frames", 3
    assert run(*words, "--meshes", tmp_path / "meshes")[0] == 0
    assert len(list((tmp_path / "meshes").iterdir())) == 3
    assert run("check", tmp_path / "out.npz")[0] == 0
    assert np.load(tmp_path / "out.npz")["gender"] == "female"
