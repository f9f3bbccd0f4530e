"""`cloaf interpolate`."""

import json

import numpy as np

from tests.stand_ins import leg_sweep


def test_interpolate(run, refused, tmp_path):
    np.savez(tmp_path / "in.npz", poses=leg_sweep(9))
    assert run("interpolate", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--frames", 12)[0] == 0
    assert json.loads(run("check", tmp_path / "out.npz", "--json")[1])["crossings"] == [0] * 12
    assert "end pose collides" in refused("interpolate", tmp_path / "in.npz", "-o", tmp_path / "b.npz", "--rows", 0, 4)
