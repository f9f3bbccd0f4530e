"""`cloaf export --onnx`. Each file is run by ONNX Runtime on rendered people, and compared with `predict`."""

from pathlib import Path

import numpy as np
import onnx_ir
import onnxruntime
import pytest
import roma
import torch
from PIL import Image
from torch import nn

import cloaf
from cloaf.hps import CropContext, Prediction, Regressor, load_regressor
from cloaf.hps.camera import pinhole_intrinsics
from cloaf.hps.models.cliff import CLIFF, CLIFFSettings
from cloaf.hps.models.hmr import HMR, HMRSettings
from cloaf.hps.models.hmr2 import HMR2, HMR2Settings
from cloaf.hps.onnx_export import write_onnx
from cloaf.io.weights import header_for, write_weights

OUTPUTS = ["rotations", "betas", "camera", "joints"]
COUNT = 4
CONTEXT = CropContext(
    boxes=torch.tensor([[1500.0, 300, 420], [200, 900, 250], [960, 540, 800], [700, 100, 90]]),
    image_sizes=torch.tensor([[1920.0, 1080]]).repeat(COUNT, 1),
    intrinsics=pinhole_intrinsics(torch.tensor([1400.0, 900, 2200, 1100]), torch.tensor([[960.0, 540]] * COUNT)),
)
TINY = {
    "spin": lambda: HMR(HMRSettings(backbone="test_resnet", image_size=32, hidden=16)),
    "hmr2": lambda: HMR2(HMR2Settings(width=16, depth=1, head_width=8, head_depth=1)),
    "cliff": lambda: CLIFF(CLIFFSettings.model_construct(backbone="test_resnet")),
}


class Mine(Regressor):
    """It calls `len`, solves a system that needs pivoting, has EFT's camera, and can do without its context."""

    image_size = 8
    needs_context = True
    camera_form = "sX+t"

    def __init__(self, num_betas=10):
        super().__init__()
        self.sizes = [66, num_betas, 3]
        self.fc = nn.Linear(12, sum(self.sizes))

    def forward(self, images, context=None):
        sums = nn.functional.avg_pool2d(images, 4, divisor_override=8).view(len(images), 4, 3)
        matrices = torch.eye(4).roll(1, dims=0) * (1 + sums[..., :1])
        features = torch.linalg.solve(matrices, sums).flatten(1).clamp(0.25, 3)
        poses, betas, camera = self.fc(features).split(self.sizes, dim=1)
        camera = 1 + camera / 4 + (0 if context is None else context.bbox_info)
        return Prediction(roma.rotvec_to_rotmat(poses.view(len(poses), 22, 3)), betas, camera)


class Plain(Regressor):
    image_size = 8

    def forward(self, images):
        colours = images.mean(dim=(2, 3))
        return torch.eye(3).expand(len(images), 24, 3, 3), self.shape(colours), colours


class Branching(Plain):
    def shape(self, colours):
        return colours if colours.sum() > 0 else -colours


class Noisy(Plain):
    def shape(self, colours):
        return colours + torch.randn_like(colours)


@pytest.fixture(scope="module")
def photos():
    """Four crops of a rendered person."""
    picture = Image.open(Path(__file__).parents[1] / "release/v2/photos/00.jpg").convert("RGB")
    width, height = picture.size
    return [picture.crop((4 * shift, 2 * shift, width - shift, height)) for shift in range(COUNT)]


@torch.no_grad()
def assert_agrees(path, network, body, photos, context=None):
    """Check a file's outputs against the network's and the fully posed body's, and return its session."""
    size = network.image_size
    crops = torch.from_numpy(np.stack([photo.resize((size, size)) for photo in photos])).movedim(3, 1)
    inputs = {"images": crops.contiguous() / 255} | ({} if context is None else context._asdict())
    session = onnxruntime.InferenceSession(path)
    assert [(value.name, value.shape[0]) for value in session.get_inputs()] == [(name, "batch") for name in inputs]
    assert [value.name for value in session.get_outputs()] == OUTPUTS

    if context is None and network.needs_context:
        expected = network(inputs["images"])
    else:
        expected = network.predict(crops, context)
    joints = body.pose(expected.rotations, expected.betas).joints
    outputs = session.run(None, {name: value.numpy() for name, value in inputs.items()})
    for name, output, wanted in zip(OUTPUTS, outputs, [*expected[:3], joints], strict=True):
        np.testing.assert_allclose(output, wanted, atol=1e-4, rtol=0, err_msg=name)
    assert np.ptp(outputs[0], axis=0).max() > 1e-3  # A graph that ignored its crops would not pass.
    return session


@pytest.mark.parametrize("name", ["base", "photo"])
def test_shipped_regressors_take_images_alone(name, body, photos, run, tmp_path):
    path = tmp_path / "model.onnx"
    code, out, err = run("export", name, "-o", path, "--onnx")
    assert code == 0 and "joints (N, 24, 3)" in out and "derived" not in err, err
    session = assert_agrees(path, load_regressor(name), body, photos)
    assert session.get_modelmeta().custom_metadata_map["camera"] == "distant"
    assert list(tmp_path.iterdir()) == [path]
    # An activation in place must not have become a scatter into a feature map (N, C, H, W), which is slow.
    scatters = [node for node in onnx_ir.load(path).graph if node.op_type == "ScatterND"]
    assert not [node.name for node in scatters if node.inputs[0].shape and len(node.inputs[0].shape) == 4]


@pytest.mark.parametrize("name", TINY)
def test_released_architectures(name, body, photos, tmp_path):
    network = TINY[name]().eval()
    for module_name, module in network.named_modules():
        if module_name.endswith("decpose"):  # An untrained head hardly leaves its mean pose.
            nn.init.normal_(module.weight, std=module.in_features**-0.5)
    write_onnx(network, body, tmp_path / "model.onnx")
    assert_agrees(tmp_path / "model.onnx", network, body, photos, CONTEXT if name == "cliff" else None)


def test_a_users_class_on_smpl_with_its_weights_in_a_second_file(models, photos, run, tmp_path, monkeypatch):
    monkeypatch.setattr("cloaf.hps.onnx_export.MAX_EMBEDDED_BYTES", 0)
    body = cloaf.load_body(models)
    network = Mine(num_betas=4).eval()
    architecture = {"kind": "custom", "class_path": "a.B", "arguments": {"num_betas": 4}}
    write_weights(tmp_path / "mine.safetensors", network.state_dict(), header_for("regressor", architecture, body))

    path = tmp_path / "out" / "mine.onnx"
    flags = ["--onnx", "--with-context", "--body", models, "--class-path", f"{__name__}.Mine"]
    code, _, err = run("export", tmp_path / "mine.safetensors", "-o", path, *flags)
    assert code == 0 and "holds data derived from" in err, err
    assert sorted(file.name for file in path.parent.iterdir()) == ["mine.onnx", "mine.onnx.data"]
    assert_agrees(path, network, body, photos, CONTEXT)

    # Beyond the network's weights, the file has the rest joints, four shape directions, and a few small constants.
    stored = sum(value.const_value.size for value in onnx_ir.load(path).graph.initializers.values())
    assert stored - sum(weights.numel() for weights in network.parameters()) < (1 + 4) * 72 + 400
    assert __file__.encode() not in path.read_bytes()


@pytest.mark.parametrize(("network", "cause"), [(Branching(), "data-dependent"), (Noisy(), "differ from torch's")])
def test_a_network_that_onnx_cannot_follow_leaves_the_old_file(network, cause, body, tmp_path):
    path = tmp_path / "model.onnx"
    path.write_text("old")
    with pytest.raises(cloaf.InputError, match=f"cannot be written as ONNX .*{cause}"):
        write_onnx(network.eval(), body, path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_flags_that_do_not_apply_are_refused(refused, tmp_path):
    path = tmp_path / "model.onnx"
    assert "add `--onnx`" in refused("export", "base", "-o", path, "--with-context")
    assert "takes no box or camera" in refused("export", "base", "-o", path, "--onnx", "--with-context")
    assert "is the checkpoint itself" in refused("export", path, "-o", path, "--onnx")
