import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import torch
from pydantic import TypeAdapter

import cloaf
from cloaf.datasets.cache import cached_index
from cloaf.datasets.catalogue import DatasetSettings, open_dataset
from cloaf.datasets.crops import Augmentation, View, make_sample
from cloaf.datasets.inspection import without_corrupt
from cloaf.datasets.mixing import Mixture
from cloaf.datasets.records import Records
from cloaf.datasets.supervision import open_for_training
from cloaf.hps.camera import estimate_translation, pinhole_intrinsics, project
from cloaf.poses.options import GENDERS

SIZE = 224


def source(**settings):
    return TypeAdapter(DatasetSettings).validate_python(settings)


@pytest.fixture(scope="module")
def smpl(models):
    """Gives the made-up SMPL model of a gender, and loads each only once."""
    return cache(lambda gender="neutral": cloaf.load_body(models, gender=gender))


@pytest.fixture
def sources(downloads):
    root = downloads[0]
    return {
        "3dpw": source(kind="3dpw", path=root / "3dpw"),
        "spin": source(kind="spin", path=root / "3dpw/3dpw_test.npz", images=root / "3dpw"),
        "coco-eft": source(kind="coco-eft", path=root / "coco/COCO2014-All-ver01.json", images=root / "coco"),
        "coco": source(kind="coco", path=root / "coco/person_keypoints.json", images=root / "coco/train2014"),
        "folder": source(kind="folder", path=root / "coco"),
    }


@pytest.mark.parametrize("kind", ["3dpw", "spin", "coco-eft", "coco", "folder"])
def test_labels_land_on_the_person_under_any_view(kind, sources, smpl):
    dataset = open_dataset(sources[kind], smpl())
    for row, view in enumerate(
        [View(), View(flip=True), View(angle=0.7, scale=1.25), View(True, scale=1.2, angle=-1.0, shift=(0.03, 0))]
    ):
        sample = make_sample(dataset.records, row, dataset.image(row), SIZE, view)
        green = (sample.image[1].float() - sample.image[0] > 120).nonzero().float().mean(0).flip(0)
        pixels = (sample.keypoints2d[:, :2] + 1) * SIZE / 2 - 0.5
        assert (pixels[10 if view.flip else 9] - green).norm() < 1
        if sample.has_pose:  # the 3D label, seen through a camera placed for it, must give the same picture
            model = smpl(GENDERS[dataset.records.gender[row]])
            to_crop = view.to_crop(dataset.records.box[row]) * SIZE / 2
            centre = torch.tensor(to_crop @ [190, 160, 1] + (SIZE - 1) / 2).float()
            camera = pinhole_intrinsics(torch.tensor([500 * np.hypot(*to_crop[0, :2])]).float(), centre[None])
            keypoints3d = model.keypoints(sample.pose[None], sample.betas)[:, 5:]
            shift = estimate_translation(keypoints3d, pixels[None, 5:], torch.ones(1, 12), camera)
            assert (project(keypoints3d + shift, camera) - pixels[5:]).norm(dim=-1).max() < 1


def test_rendered_labels_are_clean_and_true(body, motions):
    dataset = open_dataset(source(kind="rendered", path=motions, takes=2, take_frames=5), body)
    records = dataset.records
    poses = torch.from_numpy(records.pose)
    betas = torch.from_numpy(records.betas)
    assert (
        len(dataset) == 10
        and records.track.tolist() == [0] * 5 + [1] * 5
        and cloaf.check(body, poses, betas).clean.all()
    )
    keypoints3d = body.keypoints(poses, betas)[..., :2].numpy()
    keypoints2d = records.keypoints2d[..., :2]
    assert all(
        np.corrcoef((a - a.mean(0)).ravel(), (b - b.mean(0)).ravel())[0, 1] > 0.98
        for a, b in zip(keypoints3d, keypoints2d, strict=True)
    )
    assert dataset.image(0).shape == (160, 160, 3) and (keypoints2d[:, 0, 1] < keypoints2d[:, 15, 1]).all()


def test_mixture_keeps_its_shares_and_covers_each_dataset(sources, smpl):
    model = smpl()
    parts = [open_for_training(sources[kind], model) for kind in ("coco-eft", "coco")]
    mixture = Mixture(parts, [3, 1], 32, Augmentation(), seed=0)
    assert sum(bool(mixture[number].has_pose) for number in range(40)) == 30
    assert sorted(mixture._row_of_draw(0, draw) for draw in range(6, 12)) == list(range(6))
    assert torch.equal(mixture[7].image, Mixture(parts, [3, 1], 32, Augmentation(), seed=0)[7].image)


def test_unlabelled_use_hides_labels_and_smpl_labels_need_smpl(body, sources):
    hidden = open_for_training(sources["3dpw"].model_copy(update={"labels": "none"}), body).records
    assert len(hidden) == 10 and not (hidden.has_pose.any() or hidden.keypoints2d.any() or hidden.pose.any())
    with pytest.raises(cloaf.InputError, match=r"SMPL's.*--body"):
        open_for_training(sources["coco-eft"], body)


def test_index_is_built_once_and_again_when_stale_or_damaged(tmp_path):
    builds = []

    def build():
        builds.append(1)
        return Records.of(["a"], [[1, 2, len(builds)]]), []

    with ThreadPoolExecutor(4) as pool:
        paths = {path for _, path in pool.map(lambda _: cached_index(tmp_path, "v1", build), range(4))}
    assert len(builds) == len(paths) == 1
    assert cached_index(tmp_path, "v2", build)[0].box[0, 2] == 2
    (path := paths.pop()).write_bytes(path.read_bytes()[:3000])
    assert cached_index(tmp_path, "v2", build)[0].box[0, 2] == 3


def test_bad_images_are_counted_until_there_are_too_many(body, downloads, tmp_path, caplog):
    content = json.loads((downloads[0] / "coco/person_keypoints.json").read_text())
    for k in range(200):
        shutil.copy(downloads[0] / "coco/train2014" / content["images"][0]["file_name"], tmp_path / f"{k}.jpg")
    content["images"] = [{"id": k, "file_name": f"{k}.jpg"} for k in range(200)]
    content["annotations"] = [content["annotations"][0] | {"id": k, "image_id": k} for k in range(200)]
    (tmp_path / "labels.json").write_text(json.dumps(content))
    settings = source(kind="coco", path=tmp_path / "labels.json", images=tmp_path)
    (tmp_path / "0.jpg").unlink()
    (tmp_path / "1.jpg").write_bytes(b"rubbish")
    dataset = open_dataset(settings, body)
    assert without_corrupt(dataset).records.skipped == {"image is missing": 1, "image is corrupt": 1}
    assert all(Mixture([dataset], [1], 32, Augmentation(), 0)[number].image.any() for number in range(0, 199, 9))
    assert "0.jpg" in caplog.text and "1.jpg" in caplog.text
    for k in (2, 3):
        (tmp_path / f"{k}.jpg").unlink()
    with pytest.raises(cloaf.InputError, match=r"3 of 200 .* over 1%"):
        open_dataset(settings, body)


def test_gendered_shapes_are_converted_or_else_not_supervised(sources, models, smpl, caplog):
    neutral = smpl()
    original = open_dataset(sources["3dpw"], neutral).records
    dataset = open_for_training(sources["3dpw"], neutral, models)

    def rest(model, betas):
        vertices = model.pose(torch.zeros(1, 72).double(), torch.tensor(betas)).vertices[0]
        return vertices - vertices.mean(0)

    true = rest(smpl("female"), original.betas[0])
    betas = torch.tensor(dataset.records.betas[0])
    unconverted_error = (rest(neutral, original.betas[0]) - true).square().mean()
    shape = betas.double().requires_grad_()
    vertices = neutral.pose(torch.zeros(1, 72).double(), shape).vertices[0]
    (left := (vertices - vertices.mean(0) - true).square().mean()).backward()
    assert left < 0.2 * unconverted_error and shape.grad.abs().max() < 1e-8  # nothing nearer can be had
    assert make_sample(dataset.records, 0, dataset.image(0), 32).has_shape and "left out of the loss" not in caplog.text

    alone = open_for_training(sources["3dpw"], neutral, next(models.rglob("*neutral*")))
    sample = make_sample(alone.records, 0, alone.image(0), 32)
    assert sample.has_pose and not sample.has_shape and "female model, and are left out" in caplog.text


def test_labelled_hips_on_smpls_bare_joints_are_told(sources, models, tmp_path, caplog):
    shutil.copytree(models, tmp_path / "smpl")
    (tmp_path / "smpl/J_regressor_extra.npy").unlink(missing_ok=True)
    open_for_training(sources["coco"], cloaf.load_body(tmp_path / "smpl"))
    assert "J_regressor_extra.npy" in caplog.text
    caplog.clear()
    np.save(tmp_path / "smpl/J_regressor_extra.npy", cloaf.load_body().joint_regressor[:9])
    open_for_training(sources["coco"], cloaf.load_body(tmp_path / "smpl"))
    open_for_training(sources["coco"], cloaf.load_body())
    assert not caplog.text
