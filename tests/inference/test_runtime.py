"""MoveNet's convolutions in LiteRT, against the same networks in torch."""

import numpy as np
import pytest
import torch
from skimage.data import astronaut

from cloaf.hps.models.movenet import MoveNet, MultiPose
from cloaf.inference import runtime
from cloaf.inference.interpreters import Interpreters
from cloaf.inference.litert_graph import to_litert

CPU = torch.device("cpu")


@pytest.fixture
def in_torch(monkeypatch):
    """A function that gives a network's convolutions as a machine without LiteRT runs them."""

    def convolutions_of(kind):
        with monkeypatch.context() as patch:
            patch.setattr(runtime, "has_litert", lambda: False)
            return runtime.convolutions_of(kind, CPU)

    return convolutions_of


def test_the_converted_graph_is_the_network_at_any_size(in_torch):
    converted = Interpreters(to_litert(runtime._load(MultiPose), "convolve", input_side=64))
    original = in_torch(MultiPose)
    for height, width in [(96, 160), (32, 32)]:
        images = [astronaut()[:height, 150 : 150 + width]]
        for maps, expected in zip(converted(images), original(images), strict=True):
            torch.testing.assert_close(torch.from_numpy(maps), expected.movedim(1, 3), atol=5e-3, rtol=1e-3)


def test_eight_bit_products_keep_the_keypoints_whatever_the_batch(in_torch, monkeypatch, capfd):
    monkeypatch.setenv("CLOAF_THREADS", "2")
    image = astronaut()[::2, ::2]
    convolve = runtime.convolutions_of(MoveNet, CPU)
    alone = MoveNet.decode(*convolve([image]))
    batched = MoveNet.decode(*convolve([np.zeros_like(image), image]))
    expected = MoveNet.decode(*in_torch(MoveNet)([image]))

    is_seen = expected.keypoints[0, :, 2] > 0.5
    assert is_seen.sum() >= 5
    assert (alone.keypoints - expected.keypoints)[0, is_seen, :2].abs().max() < 0.02
    assert (alone.deep - expected.deep).norm() < 0.1 * expected.deep.norm()
    assert torch.equal(batched.deep[1], alone.deep[0])
    assert not capfd.readouterr().err
