"""What `cloaf infer` leaves in its folder, when it is run again, stopped, or given a video with a cut."""

import json
import signal
import sys
from types import SimpleNamespace

import av
import numpy as np
import pytest
import torch
from PIL import Image

import cloaf
from cloaf.body.skeleton import COCO_KEYPOINTS
from cloaf.datasets.kinds.eft import read_eft
from cloaf.hps import Prediction, Regressor
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.inference import fitting
from cloaf.inference.blazepose import _Network
from cloaf.inference.pipeline import Pipeline
from cloaf.inference.videos import VideoJob
from cloaf.io.video import video_writer
from cloaf.io.weights import write_weights
from cloaf.training.recipes.prior import _known_poses
from cloaf.workflows.inferred_folder import RECORD, InferredFolder
from tests.inference.test_cuts import scenery
from tests.inference.test_inference import photograph
from tests.io.test_recordings import write_video

QUICK = ("--checkpoint", "base", "--no-fix")


@pytest.fixture(scope="module")
def person(body):
    """A picture of one person, and their keypoints (17, 3)."""
    image, keypoints, _ = photograph(body, [0.0])
    return image, keypoints[0]


def write_openpose(path, keypoints):
    body18 = [0, 0, 6, 8, 10, 5, 7, 9, 12, 14, 16, 11, 13, 15, 2, 1, 4, 3]
    path.write_text(json.dumps({"people": [{"pose_keypoints_2d": keypoints[body18].ravel().tolist()}]}))


@pytest.fixture
def photos(person, tmp_path):
    """A folder of three photos with OpenPose's files, and the flags that use them."""
    image, keypoints = person
    folder = tmp_path / "in"
    folder.mkdir()
    for name in "abc":
        Image.fromarray(image).save(folder / f"{name}.jpg")
        write_openpose(folder / f"{name}_keypoints.json", keypoints)
    return folder, ("--keypoints", folder, *QUICK)


def write_cut_video(folder, person, times, cut):
    """A video in which the person stays where they are while the scenery changes, with OpenPose's files."""
    image, keypoints = person
    is_background = (image == 190).all(axis=2, keepdims=True)
    with video_writer(folder / "a.mp4", 30) as append:
        for frame, time in enumerate(times):
            append(np.where(is_background, scenery(int(frame >= cut), 480, 360), image), time)
            write_openpose(folder / f"a_{frame:012d}_keypoints.json", keypoints)
    return folder / "a.mp4"


def visible_files(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("[!.]*") if path.is_file())


def stop_at_call(monkeypatch, owner, method, count, signal_number):
    """Send this process a signal when a method is called for the `count`th time."""
    original = getattr(owner, method)
    calls = []

    def counted(*args, **kwargs):
        calls.append(args)
        if len(calls) == count:
            signal.raise_signal(signal_number)
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, method, counted)


def test_a_cut_ends_the_track_and_every_frame_keeps_its_time(person, run, tmp_path):
    times = [0, 0.03, 0.07, 0.1, 0.13, 0.16, 0.3, 0.45]
    video = write_cut_video(tmp_path, person, times, cut=5)
    code, _, err = run("infer", video, "-o", tmp_path / "out", *QUICK)
    saved = np.load(tmp_path / "out/poses.npz")
    assert code == 0
    assert "cut before frames 5," in err
    assert saved["track_ids"].tolist() == [0] * 5 + [1] * 3
    assert saved["times"] == pytest.approx(times, abs=1e-4)
    with av.open(tmp_path / "out/overlay.mp4") as container:
        assert [frame.time for frame in container.decode(video=0)] == pytest.approx(times, abs=1e-4)


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_saves_the_photos_that_are_done(photos, run, tmp_path, monkeypatch, signal_number):
    folder, flags = photos
    stop_at_call(monkeypatch, Pipeline, "_locate", 3, signal_number)
    code, _, err = run("infer", folder, "-o", tmp_path / "out", "--no-pictures", *flags)
    assert code > 128
    assert "saved the 2 images" in err
    assert np.load(tmp_path / "out/poses.npz")["image"].tolist() == ["a.jpg", "b.jpg"]


def test_a_stopped_video_ends_where_it_was_stopped(person, run, tmp_path, monkeypatch):
    video = write_cut_video(tmp_path, person, np.arange(8) / 30, cut=3)
    stop_at_call(monkeypatch, VideoJob, "_add_keyframe", 6, signal.SIGTERM)
    assert run("infer", video, "-o", tmp_path / "out", "--keypoints", tmp_path, *QUICK)[0] > 128
    assert np.load(tmp_path / "out/poses.npz")["track_ids"].tolist() == [0, 0, 0, 1, 1]


@pytest.mark.parametrize("route", ["regressor", "fit"])
def test_a_photo_for_which_memory_runs_out_costs_only_itself(photos, run, tmp_path, monkeypatch, route):
    folder, flags = photos
    if route == "fit":
        flags = ("--keypoints", folder, "--no-fix")
        monkeypatch.setattr(fitting, "FROM_KEYPOSES", fitting.FROM_KEYPOSES._replace(steps=1))
    finish = Pipeline.finish

    def finish_or_fail(self, name, *args, **kwargs):
        if "b.jpg" in name:
            raise RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 1296000000 bytes")
        return finish(self, name, *args, **kwargs)

    monkeypatch.setattr(Pipeline, "finish", finish_or_fail)
    (folder / "clip.MOV").touch()
    code, _, err = run("infer", folder, "-o", tmp_path / "out", "--no-pictures", "--no-meshes", *flags)
    assert code == 1
    assert "b.jpg: ran out of memory on its 480 x 360 pixels" in err
    assert "clip.MOV" in err
    assert np.load(tmp_path / "out/poses.npz")["image"].tolist() == ["a.jpg", "c.jpg"]


@pytest.mark.parametrize("has_record", [True, False])
def test_a_second_run_replaces_the_first_and_nothing_else(photos, run, refused, tmp_path, has_record):
    folder, flags = photos
    out = tmp_path / "out"
    run("infer", folder, "-o", out, "--mesh-format", "ply", *flags)
    (out / "meshes/mine.obj").write_text("mine")
    if not has_record:
        (out / RECORD).unlink()
    first = visible_files(out)

    (tmp_path / "broken.jpg").touch()
    refused("infer", tmp_path / "broken.jpg", "-o", out, *flags)
    assert "which this run would replace" in refused("infer", out / "overlays", "-o", out, *flags)
    assert visible_files(out) == first

    assert run("infer", folder / "b.jpg", "-o", out, "--no-pictures", *flags)[0] == 0
    assert visible_files(out) == ["meshes/000000.obj", "meshes/mine.obj", "poses.npz"]
    assert not (out / "overlays").exists()


@pytest.mark.parametrize("name", ["poses.npz", "overlay.mp4", "overlays/a/b.jpg", "meshes/000003.obj"])
def test_a_file_with_an_outputs_name_is_removed_only_if_it_is_as_cloaf_left_it(name, tmp_path):
    out = tmp_path / "out"
    (out / name).parent.mkdir(parents=True)
    (out / name).write_text("the user's")
    with pytest.raises(cloaf.InputError, match=f"{name}: .* no record"):
        InferredFolder(out, tmp_path / "in")
    (out / name).unlink()

    killed = InferredFolder(out, tmp_path / "in")  # Its block never ends.
    killed.file(name).write_text("the first run's")
    with InferredFolder(out, tmp_path / "in") as folder:
        path = folder.file(name)
        assert not path.exists()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("the second run's")

    path.write_text("edited")
    with pytest.raises(cloaf.InputError, match=f"{name}: has changed"):
        InferredFolder(out, tmp_path / "in")


@pytest.mark.parametrize("route", ["found", "boxes"])
def test_a_person_cut_off_at_the_hips_gets_no_3d_label(person, run, tmp_path, route):
    image, keypoints = person
    (tmp_path / "in").mkdir()
    left, top = keypoints[:, :2].min(axis=0) - 15
    right = keypoints[:, 0].max() + 15
    bottoms = {"half.png": int(keypoints[11:13, 1].mean()) + 10, "whole.png": int(keypoints[:, 1].max()) + 15}
    coco = {"images": [], "annotations": []}
    for number, (name, bottom) in enumerate(bottoms.items(), 1):
        Image.fromarray(image[:bottom]).save(tmp_path / "in" / name)
        coco["images"].append({"id": number, "file_name": name})
        coco["annotations"].append({"id": number, "image_id": number, "bbox": [left, top, right - left, bottom - top]})
    (tmp_path / "coco.json").write_text(json.dumps(coco))

    flags = ["--checkpoint", "photo", "--no-meshes", "--no-pictures", "--labels", tmp_path / "labels.json"]
    flags += ["--boxes", tmp_path / "coco.json"] if route == "boxes" else []
    assert run("infer", tmp_path / "in", "-o", tmp_path / "out", *flags)[0] == 0
    fits = json.loads((tmp_path / "labels.json").read_text())["data"]
    assert [fit["imageName"] for fit in fits] == ["whole.png"]
    if route == "found":
        records = read_eft(tmp_path / "labels.json")
        half = records.take(records.image == b"half.png")
        assert half.has_pose.tolist() == [False]
        assert not half.pose.any()
        assert half.keypoints2d[0, 5:7, 2].all()
        assert not half.keypoints2d[0, 13:, 2].any()

        # The prior reads the file by itself, and would take a row with no pose for the rest pose.
        recipe = SimpleNamespace(seed=0, collars=0, fits=[tmp_path / "labels.json"], neighbours=100)
        recipe.data = SimpleNamespace(frames=lambda: np.ones((30, 72), np.float32))
        assert _known_poses(recipe).any(axis=1).all()


class Standing(Regressor):
    """A user's own network, whose only weight is the shape."""

    def __init__(self, scale=0.5):
        super().__init__()
        self.scale = scale
        self.betas = torch.nn.Parameter(torch.zeros(10))

    def forward(self, images):
        count = len(images)
        camera = torch.tensor([self.scale, 0, 0]).expand(count, 3)
        return Prediction(torch.eye(3).expand(count, 24, 3, 3), self.betas.expand(count, 10), camera)


def test_the_user_names_the_class_of_their_network_and_its_file_never_does(body, photos, run, refused, tmp_path):
    folder, _ = photos
    class_path = f"{__name__}.Standing"
    architecture = {"kind": "custom", "class_path": class_path, "arguments": {"scale": 0.9}}
    network, header = build_model(ModelSettings(architecture=architecture), body)
    network.betas.data[0] = 1.5
    header["architecture"]["class_path"] = "this.Zen"  # Importing that module would print a poem.
    write_weights(tmp_path / "own.safetensors", network.state_dict(), header)

    words = ["infer", folder / "a.jpg", "-o", tmp_path / "out", "--keypoints", folder, "--no-pictures", "--no-fix"]
    words += ["--checkpoint", tmp_path / "own.safetensors"]
    assert "--class-path" in refused(*words)
    assert "no JSON object" in refused(*words, "--class-path", class_path, "--class-arguments", "scale=1")
    assert run(*words, "--class-path", class_path)[0] == 0
    assert "this" not in sys.modules
    saved = np.load(tmp_path / "out/poses.npz")
    assert saved["betas"].ravel()[0] == 1.5

    inferred = cloaf.infer(folder / "a.jpg", body, keypoints=folder, checkpoint=network.train(), fix=False)
    assert np.allclose(inferred.trans, saved["trans"])
    assert network.training
    with pytest.raises(cloaf.InputError, match="is a Linear"):
        cloaf.infer(folder, body, keypoints=folder, checkpoint=torch.nn.Linear(1, 1))


def test_keypoints_are_taken_by_name_and_scaled_to_their_picture(person, photos, run, refused, tmp_path):
    folder, _ = photos
    _, keypoints = person
    order = [16, 14, 12, 11, 13, 15, 10, 8, 6, 5, 7, 9, 0]
    doubled = keypoints[order] * [2, 2, 1]
    annotation = {"id": 7, "image_id": 1, "keypoints": doubled.ravel().tolist()}
    coco = {"images": [{"id": 1, "file_name": "a.jpg", "width": 960, "height": 720}], "annotations": [annotation]}
    (tmp_path / "coco.json").write_text(json.dumps(coco))

    words = ["infer", folder / "a.jpg", "-o", tmp_path / "out", "--keypoints", tmp_path / "coco.json", *QUICK]
    assert "--keypoint-names" in refused(*words)
    code, _, err = run(*words, "--no-pictures", "--keypoint-names", ",".join(COCO_KEYPOINTS[row] for row in order))
    saved = np.load(tmp_path / "out/poses.npz")
    assert code == 0
    assert "960 x 720" in err
    assert saved["annotation_ids"].tolist() == [7]
    assert np.allclose(saved["observed"][0, order], keypoints[order], atol=0.5)


def test_a_detectors_keypoints_are_stretched_with_a_videos_oblong_pixels(body, person, tmp_path):
    image, keypoints = person
    write_video(tmp_path / "a.mp4", image[:, ::2], pixel_aspect=2)
    write_openpose(tmp_path / "a_000000000000_keypoints.json", keypoints * [0.5, 1, 1])
    inferred = cloaf.infer(tmp_path / "a.mp4", body, keypoints=tmp_path, checkpoint=Standing(), fix=False)
    assert np.allclose(inferred.observed[0], keypoints, atol=0.5)


def test_blazepose_without_its_runtime_says_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "ai_edge_litert.interpreter", None)
    with pytest.raises(cloaf.InputError, match="leave out --landmarks"):
        _Network(b"", black=0)
