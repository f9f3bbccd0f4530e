"""The README and the tutorials, block by block, in an empty folder.

A `console` block is too slow to run as it stands. scripts/check_installed.py asks for those too, in miniature.
"""

import json
import os
import pickle
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from cloaf.workflows import write_samples
from tests.downloads import COCO, OPENPOSE, SPIN
from tests.workflows.test_training import MINIATURE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "tutorials").glob("*.md"))]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return write_samples(tmp_path_factory.mktemp("samples"))


def command_lines(kind, code):
    """Return the commands to run of a block of some kind."""
    if kind in ("bash", ""):
        return code.splitlines()
    if kind != "console" or not os.environ.get("CLOAF_CONSOLE_BLOCKS"):
        return []
    miniature = shlex.join(f"--{key}={json.dumps(value)}" for key, value in MINIATURE.items())
    # The lines that are left out need licensed files, or twenty scans.
    lines = [line for line in code.splitlines() if not re.search(r"/path/to/|hold.out", line)]
    return [re.sub(r"(cloaf|--config) demo\b", lambda found: f"{found[0]} {miniature}", line) for line in lines]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_runs(page, samples, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names, commands = page.read_text(), {}, 0
    for block in re.finditer(r'```(\w*)(?: title="(\S+)")?\n(.*?)```', text, re.S):
        kind, file_name, code = block.groups()
        if file_name:
            Path(file_name).write_text(code)
            monkeypatch.syspath_prepend(tmp_path)
        elif kind == "python":
            exec(code, names)
        elif kind == "yaml":
            Path(re.findall(r"`(\S+\.yaml)`", text[: block.start()])[-1]).write_text(code)
        for line in command_lines(kind, code):
            program, *words = shlex.split(line, comments=True)
            assert program in ("cloaf", "make", "pip")
            if words[:-1] == ["samples", "-o"] and page != PAGES[0]:
                shutil.copytree(samples, words[-1])
            elif program == "cloaf":
                status, _, errors = run(*words)
                assert status == ("exits with 1" in line), errors
            commands += 1
    assert commands


def test_samples_replace_no_file(samples, refused):
    assert "is not empty" in refused("samples", "-o", samples)


def assert_shows(body, pose, pixels):
    """The limb keypoints (12, 2) are those of a pose in the camera's axes, but for scale, shift and perspective."""
    points = body.keypoints(torch.tensor(pose)[None])[0, 5:, :2].numpy()
    one, other = ((some - some.mean(0)) / np.linalg.norm(some - some.mean(0)) for some in (points, pixels))
    assert np.linalg.norm(one - other) < 0.1


def test_the_stand_in_for_coco_eft_has_the_published_layout(samples, body):
    assert not (samples / "coco-all.pt").exists()
    for fit in json.loads((samples / "coco/COCO2014-All-ver01.json").read_text())["data"]:
        assert (samples / "coco/train2014" / fit["imageName"]).is_file()
        keypoints = np.array(fit["gt_keypoint_2d"])
        assert keypoints.shape == (49, 3) and not keypoints[:25].any()
        pixels = keypoints[[25 + SPIN.index(name) for name in COCO], :2]
        assert_shows(body, Rotation.from_matrix(fit["parm_pose"]).as_rotvec().reshape(72), pixels[5:])
        assert 200 * fit["bbox_scale"] == pytest.approx(1.2 * np.ptp(pixels, axis=0).max(), rel=1e-4)
        assert fit["bbox_center"] == pytest.approx((pixels.min(0) + pixels.max(0)) / 2, rel=1e-4)


@pytest.mark.parametrize("split", ["train", "validation", "test"])
def test_the_stand_in_for_3dpw_has_the_published_layout(split, samples, body):
    sequence = pickle.loads(min((samples / "3dpw/sequenceFiles" / split).glob("*.pkl")).read_bytes())
    assert (samples / "3dpw/imageFiles" / sequence["sequence"] / "image_00003.jpg").is_file()
    pose = sequence["poses"][0][3]
    root = Rotation.from_matrix(sequence["cam_poses"][3, :3, :3]) * Rotation.from_rotvec(pose[:3])
    pixels = sequence["poses2d"][0][3, :2, [OPENPOSE.index(name) for name in COCO[5:]]]
    assert_shows(body, np.r_[root.as_rotvec(), pose[3:]], pixels)
