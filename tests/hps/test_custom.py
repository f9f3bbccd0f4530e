"""Someone else's module inside a wrapper."""

import sys

import pytest
import torch
from torch import nn

import cloaf
from cloaf.hps import Regressor, load_regressor
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.io.weights import header_for, write_weights
from cloaf.workflows import export_checkpoint


class Theirs(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.conv = nn.Conv2d(3, width, kernel_size=16, stride=16)
        self.fc = nn.Linear(4 * width, 13)

    def forward(self, images):
        features = self.conv(images)
        betas, camera = self.fc(features.view(len(images), -1)).split([10, 3], dim=1)
        return torch.eye(3).expand(len(images), 24, 3, 3), betas, camera


class Wrapped(Regressor):
    image_size = 32

    def __init__(self, width=2, name=None):
        super().__init__()
        self.net = Theirs(width)

    def forward(self, images):
        return self.net(images)


def write_trained(path, body, class_path, **arguments):
    architecture = {"kind": "custom", "class_path": class_path, "arguments": arguments}
    network = Wrapped(**arguments)
    write_weights(path, network.state_dict(), header_for("regressor", architecture, body))
    return network


def test_the_class_comes_from_the_user_and_never_from_the_file(body, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "named_by_the_file.py").write_text("")
    path = tmp_path / "a.safetensors"
    trained = write_trained(path, body, "named_by_the_file.Net", width=5)
    with pytest.raises(cloaf.InputError, match="name its class with `--class-path`"):
        load_regressor(path)
    with pytest.raises(cloaf.InputError, match="name its class"):
        build_model(ModelSettings(checkpoint=path), body)
    with pytest.raises(cloaf.InputError, match="Theirs is no regressor; wrap it"):
        load_regressor(path, class_path=Theirs)

    for class_path in (Wrapped, f"{__name__}.Wrapped"):
        network = load_regressor(path, class_path=class_path)
        assert torch.equal(network.net.fc.weight, trained.net.fc.weight) and not network.training
    assert "named_by_the_file" not in sys.modules


def test_text_in_a_file_does_not_reach_the_users_constructor(body, tmp_path):
    path = tmp_path / "a.safetensors"
    write_trained(path, body, "a.B", name="some.module")
    with pytest.raises(cloaf.InputError, match=r"some\.module.*--class-arguments"):
        load_regressor(path, class_path=Wrapped)
    assert load_regressor(path, class_path=Wrapped, class_arguments={"name": "mine"})


def test_a_module_that_views_its_features_loads_from_its_own_file_and_is_exported_to_it(body, tmp_path):
    theirs = Theirs(2)
    torch.save({"model": theirs.state_dict()}, tmp_path / "theirs.pt")
    architecture = {"kind": "custom", "class_path": f"{__name__}.Wrapped"}
    crops = torch.randint(256, (2, 32, 32, 3), dtype=torch.uint8).movedim(3, 1)
    for checkpoint in ("theirs.pt", "tuned.safetensors"):  # The second run starts from the first one's result.
        network, header = build_model(ModelSettings(checkpoint=tmp_path / checkpoint, architecture=architecture), body)
        torch.testing.assert_close(network.predict(crops).betas, theirs(crops.contiguous() / 255)[1])
        write_weights(tmp_path / "tuned.safetensors", network.state_dict(), header)

    export_checkpoint(tmp_path / "tuned.safetensors", tmp_path / "back.pt")
    torch.testing.assert_close(torch.load(tmp_path / "back.pt"), dict(theirs.state_dict()))
