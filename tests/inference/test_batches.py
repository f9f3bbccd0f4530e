"""A folder's photos in batches and on threads, and the start of the command."""

import json
import logging
import subprocess
import sys
import warnings

import numpy as np
import pytest
from PIL import Image

import cloaf
from cloaf.inference import interpreters, photo_batches
from cloaf.inference.head_start import HeadStart
from cloaf.inference.photo_batches import Photo, PhotoJob
from cloaf.inference.pipeline import Pipeline
from cloaf.inference.settings import InferenceSettings
from cloaf.threads import read_ahead
from tests.inference.test_inference import photograph


def test_a_batch_gives_each_photo_what_it_gets_alone(body, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("CLOAF_THREADS", "2")
    Image.fromarray(photograph(body, (-0.7, 0.7))[0]).save(tmp_path / "a.png")
    (tmp_path / "b.png").write_bytes(b"broken")
    Image.new("RGB", (40, 30)).save(tmp_path / "c.png")
    Image.fromarray(photograph(body, [0.0], lift=0.5)[0][:, 100:]).save(tmp_path / "d.png")
    filters = list(warnings.filters)

    with caplog.at_level(logging.WARNING):
        together = cloaf.infer(tmp_path, body)
    alone = cloaf.infer(tmp_path / "d.png", body)
    assert together.image.tolist() == ["a.png", "a.png", "d.png"]
    assert together.frame_ids.tolist() == [0, 0, 3]
    assert together.track_ids.tolist() == [0, 1, 2]
    assert len(together.unreadable) == 1
    assert "c.png: found nobody" in caplog.text
    assert np.array_equal(together.intrinsics[2], alone.intrinsics[0])
    assert (together.joints[2] - alone.joints[0]).abs().max() < 2e-3
    assert warnings.filters == filters


def test_batches_are_bounded_and_an_interrupt_keeps_what_was_located(tmp_path, monkeypatch):
    monkeypatch.setattr(photo_batches, "MAX_PIXELS", 250)
    for name, width in zip("abcdefgh", [30, 10, 10, 1, 1, 1, 1, 1], strict=True):
        Image.new("RGB", (width, 10)).save(tmp_path / f"{name}.png")
    batches = []

    def locate(image, name, number, path):
        if name == "g.png":
            raise KeyboardInterrupt
        return Photo(name, image, [])

    def solve(photos):
        batches.append("".join(photo.name[0] for photo in photos))
        return [photo.name[0] for photo in photos]

    done = []
    with pytest.raises(KeyboardInterrupt):
        done.extend(result for _, result in PhotoJob(tmp_path, locate, solve, batch_size=3).run())
    assert batches == ["a", "bcd", "ef"]
    assert done == list("abcdef")


def test_reading_ahead_keeps_the_order_and_passes_an_error_on(monkeypatch):
    monkeypatch.setenv("CLOAF_THREADS", "2")
    assert list(read_ahead(iter(range(20)), count=3)) == list(range(20))
    quotients = []
    with pytest.raises(ZeroDivisionError):
        quotients.extend(read_ahead((6 // divisor for divisor in (3, 2, 0, 1)), count=3))
    assert quotients == [2, 3]


def test_the_command_imports_neither_a_compiler_nor_a_trainer(tmp_path):
    Image.new("RGB", (40, 30)).save(tmp_path / "a.png")
    script = "import sys; from cloaf.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    words = [sys.executable, "-c", script, "infer", tmp_path / "a.png", "-o", tmp_path / "out"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    unwanted = {"torch._dynamo", "sympy", "pytorch_lightning", "timm", "trimesh", "av.video", "scipy.optimize"}
    assert not unwanted & set(done.stdout.split())
    assert (tmp_path / "out/poses.npz").exists()


@pytest.mark.parametrize("has_boxes", [False, True])
def test_a_head_start_computes_the_inputs_that_the_finder_asks_for(body, tmp_path, monkeypatch, has_boxes):
    monkeypatch.setenv("CLOAF_THREADS", "2")
    image = photograph(body, [0.0])[0]
    Image.fromarray(image).save(tmp_path / "a.png")
    (tmp_path / "b.png").write_bytes(b"broken")
    person = {"id": 1, "image_id": 1, "bbox": [170, 50, 140, 290]}
    coco = {"images": [{"id": 1, "file_name": "a.png"}], "annotations": [person]}
    (tmp_path / "coco.json").write_text(json.dumps(coco))
    settings = InferenceSettings(boxes=tmp_path / "coco.json" if has_boxes else None)

    def locate():
        return Pipeline(body, settings)._locate(image, "a.png").people[0].keypoints

    expected = locate()  # This also converts the networks, which a head start cannot.
    monkeypatch.setattr(interpreters, "_in_use", {})
    with HeadStart(tmp_path, settings) as head_start:
        head_start.detect()
        head_start.look_in_boxes()
        head_start._thread.join()
        anticipated = head_start._interpreters._anticipated
        assert len(anticipated) == 2
        assert np.array_equal(locate(), expected)
        assert not anticipated
