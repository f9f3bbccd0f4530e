"""The record for rows of poses."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import torch

from cloaf.body.poses import SHARED, PoseRows


@dataclass(kw_only=True, eq=False)
class Scored(PoseRows):
    scores: np.ndarray
    intrinsics: np.ndarray = field(metadata=SHARED)
    name: str


def scored(as_array=np.asarray):
    """Return three rows. The shared array has three entries too, so only its mark tells it from a column."""
    poses = as_array(np.arange(3 * 72.0).reshape(3, 72))
    return Scored(
        poses=poses, betas=poses[:, :0], frames=np.arange(3), scores=np.arange(3) / 2, intrinsics=np.eye(3), name="a"
    )


@pytest.mark.parametrize("rows", [np.array([0, 2]), np.array([True, False, True]), slice(0, 3, 2)])
def test_take_selects_from_every_column_and_from_nothing_else(rows):
    taken = scored().take(rows)
    assert len(taken) == 2 and taken.poses[:, 0].tolist() == [0, 144] and taken.betas.shape == (2, 0)
    assert taken.frames.tolist() == [0, 2] and taken.scores.tolist() == [0, 1]
    assert taken.trans is None and taken.intrinsics.shape == (3, 3) and taken.name == "a"


@pytest.mark.parametrize("as_array", [np.asarray, torch.from_numpy])
def test_concatenate_undoes_a_split(as_array):
    whole = scored(as_array)
    joined = Scored.concatenate([whole.take(slice(1)), whole.take(slice(1, 3))])
    assert type(joined.poses) is type(whole.poses) and (joined.poses == whole.poses).all()
    assert joined.scores.tolist() == [0, 0.5, 1] and joined.intrinsics.shape == (3, 3)


def test_a_column_that_one_part_lacks_is_dropped():
    unnumbered = scored()
    unnumbered.frames = None
    assert Scored.concatenate([scored(), unnumbered]).frames is None
    assert Scored.concatenate([unnumbered, scored()]).frames is None
