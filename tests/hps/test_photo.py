import json

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import cloaf
from cloaf.datasets.boxes import box_around
from cloaf.datasets.crops import View, crop
from cloaf.evaluation.metrics import procrustes_align
from cloaf.hps.camera import project_to_crop
from cloaf.hps.checkpoints import SHIPPED_REGRESSORS, ModelSettings, build_model
from cloaf.hps.regressor import unit_range
from cloaf.inference.finder import PhotoFinder
from cloaf.training.features import FeatureCache
from tests.inference.test_inference import photograph
from tests.training.test_runs import logged


@pytest.fixture(scope="module")
def photo(body):
    return build_model(ModelSettings(checkpoint="photo"), body).network.eval().requires_grad_(False)


@pytest.fixture(autouse=True)
def private_features(tmp_path, monkeypatch):
    monkeypatch.setattr("cloaf.training.features.cache_dir", lambda: tmp_path)


@pytest.mark.parametrize(("angle", "part"), [(0, 17), (np.pi / 2, 17), (0, 13)])
def test_a_person_is_found_lying_and_partly_out_of_view(photo, body, angle, part):
    image, (pixels,), pose = photograph(body, (0,))
    box = box_around(pixels[:part, :2]) * [1, 1, 1.15]
    view = View(angle=angle)
    image[int(pixels[:part, 1].max()) + 15 :] = 0
    prediction = photo.predict(crop(image, box, 256, view)[None])
    points = body.keypoints(*prediction[:2])
    warp = view.to_crop(box)
    keypoints2d = project_to_crop(points, prediction.camera, photo.focal_length)[0].numpy()
    errors = np.linalg.norm(keypoints2d - pixels @ warp.T, axis=1)
    assert errors[5:part].mean() < 0.1
    true = body.keypoints(pose[None])[:, 5:part]
    assert (procrustes_align(points[:, 5:part], true) - true).norm(dim=2).mean() < 0.09


def test_someone_upside_down_is_found_by_turning_the_crop(body):
    """One crop of this figure, which has no face, leaves the network unsure of its arms."""
    image, (pixels,), _ = photograph(body, (0,))
    turned = np.ascontiguousarray(image[::-1, ::-1])
    pixels = np.array(image.shape[1::-1]) - 1 - pixels[:, :2]
    box = box_around(pixels) * [1, 1, 1.15]
    found = PhotoFinder(torch.device("cpu")).in_box(turned, box).coco_keypoints[:, :2]
    assert np.linalg.norm(found - pixels, axis=1)[5:].mean() < 0.04 * box[2]


def test_movenet_finds_a_drawn_person_and_its_features_survive_the_cache(photo, body):
    image, (pixels,), _ = photograph(body, (0,))
    box = box_around(pixels[:, :2]) * [1, 1, 1.15]
    calls = []
    crops = torch.stack([crop(image, box, 256, View(flip=flip)) for flip in (False, True)])
    maps = photo.backbone(unit_range(crops))
    assert np.linalg.norm(maps.keypoints[0, :, :2].numpy() - pixels @ View().to_crop(box).T, axis=1).mean() < 0.05
    cache = FeatureCache(photo.backbone)
    with photo.backbone.register_forward_pre_hook(lambda _, given: calls.append(len(given[0]))):
        cache(crops[:1])
        next(cache.folder.rglob("*.npy")).write_bytes(b"\x93NUMPY")
        cache(crops[:1]), cache(crops)
        assert all(torch.allclose(a, b, 2e-3, 1e-3) for a, b in zip(cache(crops), maps, strict=True))
    assert calls == [1, 1, 1]  # the first crop, that again once damaged, and the second


def test_blank_crops_give_finite_bodies(photo):
    crops = torch.tensor([0, 255], dtype=torch.uint8).view(2, 1, 1, 1).expand(2, 3, 256, 256)
    assert all(part.isfinite().all() for part in photo.predict(crops))


@pytest.mark.parametrize(
    ("config", "words"),
    [("photo_plain", []), ("photos", ["--hardware.precision", "bf16-mixed", "--loss.cloaf.supervise_after", "true"])],
)
def test_the_recipes_train(config, words, downloads, run, refused, tmp_path):
    coco = f"{{path: {downloads[0]}/coco/person_keypoints.json, images: {downloads[0]}/coco/train2014, crops: 1}}"
    others = "lsp_fits: {path: absent.json, optional: true}, coco: null, coco_fits: null, crowds: null"
    train = f"{{lsp: {coco}, {others}, renders: {{path: null, takes: 1}}}}"
    data = f"{{train: {train}, projected: {{path: null, count: 12}}, val: null, test: null}}"
    words = ["train", "--config", config, "--output", tmp_path, "--data", data, *words]
    words += ["--trainer", "{steps: 3, batch_size: 3, log_every: 1, warmup_steps: 0}"]
    assert "`crops`" in refused(*words, "--data.train.lsp.crops", "null")
    assert "frozen backbone" in refused(*words, "--model.freeze", "[]")
    code, _, err = run(*words)
    assert code == 0 and "absent.json: no such file; it is optional" in err
    assert np.isfinite(logged(tmp_path, "loss")).all() and len(logged(tmp_path, "loss/projected")) == 3
    assert len(logged(tmp_path, "loss/cloaf")) == len(logged(tmp_path, "loss/coap")) == 3 * (config == "photos")
    weights = load_file(tmp_path / "model.safetensors")
    shipped = load_file(cloaf.paths.ASSETS / "movenet.safetensors")
    assert all(torch.equal(weights[f"backbone.{key}"], tensor.float()) for key, tensor in shipped.items())
    assert weights["lifter.corrections.1.write.weight"].any()


def test_a_run_goes_on_from_a_shipped_regressor_that_has_other_layers_now(downloads, run, tmp_path, monkeypatch):
    coco = f"{{path: {downloads[0]}/coco/person_keypoints.json, images: {downloads[0]}/coco/train2014, crops: 1}}"
    others = "lsp_fits: null, coco: null, coco_fits: null, crowds: null, renders: null"
    data = f"{{train: {{lsp: {coco}, {others}}}, projected: {{path: null, count: 4}}, val: null, test: null}}"
    words = ["train", "--config", "photo_plain", "--data", data, "--trainer", "{steps: 1, batch_size: 2}"]
    earlier_layers = "{full_frame: false, appearance_cues: 0, lifter_width: 8, refiner_width: 8}"
    assert run(*words, "--output", tmp_path / "earlier", "--model.architecture", earlier_layers)[0] == 0

    words += ["--output", tmp_path / "tuned", "--model", "{checkpoint: photo-plain, architecture: null}"]
    with monkeypatch.context() as earlier_release:
        earlier_release.setitem(SHIPPED_REGRESSORS, "photo-plain", tmp_path / "earlier/model.safetensors")
        earlier_release.setattr("cloaf.training.task.CONFIGS_VERSION", 2)
        assert run(*words)[0] == 0
    assert run(*words, "--trainer.steps", "2")[0] == 0
    weights = load_file(tmp_path / "tuned/model.safetensors")
    assert len(weights["lifter.guess.read.bias"]) == 8 and "lifter.read_camera.weight" not in weights


def test_real_photos(shared, run, tmp_path):
    """Every fifth validation photo: a guard against a broken network or file, and no measurement."""
    source = f"{{path: {shared}/data/lsp/val.json, images: {shared}/data/lsp/images, every: 5}}"
    words = "eval", "--config", "photos", "--data.test", source, "--json", "--no-fix", "-o", tmp_path, "--checkpoint"
    plain, tuned = (json.loads(run(*words, name)[1]) for name in ("photo-plain", "photo"))
    assert min(plain["pck"], tuned["pck"]) > 68 and tuned["colliding"] < plain["colliding"] / 2
