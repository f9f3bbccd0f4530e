import dataclasses
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

import cloaf
from cloaf.cli.main import main
from cloaf.scans.generated import write_subject
from tests import shapes, stand_ins
from tests.skips import skip_without

shapes.enforce()
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ.pop("CLOAF_BODY", None)
SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session", autouse=True)
def private_dataset_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        folder = tmp_path_factory.mktemp("cache")
        patch.setattr("cloaf.datasets.cache.cache_dir", lambda: folder)
        yield folder


@pytest.fixture(scope="session")
def body():
    return cloaf.load_body()


@pytest.fixture(scope="session")
def dense(body):
    """Every joint's corrective moves every vertex, by noise that has no smoothness and full rank."""
    noise = np.random.default_rng(0).normal(0, 2e-4, body.posedirs.shape)
    return dataclasses.replace(body, posedirs=(body.posedirs + noise).astype(np.float32).astype(np.float64))


@pytest.fixture(scope="session")
def body55():
    return cloaf.load_body("open-smplx")


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        skip_without("the real sample data is not beside this checkout")
    return SHARED


@pytest.fixture(scope="session")
def colliding(body):
    """Twelve float64 poses with at least 30 buried vertices each."""
    poses = stand_ins.noisy_poses(100, seed=1)
    return poses[cloaf.check(body, poses).inside > 30][:12]


@pytest.fixture(scope="session")
def touching(body, colliding):
    """Those poses after the exact repair: clean, with limbs a third of a millimetre apart."""
    return cloaf.untangle(body, colliding).poses


@pytest.fixture(scope="session")
def clean(body):
    poses = stand_ins.noisy_poses(40, seed=2, noise=0.05)
    return poses[cloaf.check(body, poses).clean][:12]


@pytest.fixture(scope="session")
def models(body, tmp_path_factory):
    """A folder laid out as SMPL's download, with made-up models in it."""
    return stand_ins.write_smpl_download(tmp_path_factory.mktemp("models"), body)


@pytest.fixture(scope="session")
def smplx_file(body, tmp_path_factory):
    path = tmp_path_factory.mktemp("smplx") / "SMPLX_NEUTRAL.npz"
    np.savez(path, **stand_ins.smplx_arrays(body))
    return path


@pytest.fixture(scope="session")
def motions(tmp_path_factory):
    """Three short motions in AMASS's layout."""
    return stand_ins.write_motions(tmp_path_factory.mktemp("motions"))


@pytest.fixture
def run(capsys):
    """Run the command line; gives the exit code, stdout and stderr."""

    def call(*words):
        capsys.readouterr()
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def refused(run):
    """Run a command that must exit 2 with one line, and give that line."""

    def call(*words):
        code, out, err = run(*words)
        errors = [line for line in err.splitlines() if "cloaf: error:" in line]
        assert (code, out, len(errors)) == (2, "", 1), err
        assert err.endswith(errors[0] + "\n")
        return errors[0]

    return call


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def downloads(models, tmp_path_factory):
    """The folders `3dpw` and `coco`, and the truth of 3DPW's test split."""
    from tests.downloads import write_3dpw, write_coco

    root = tmp_path_factory.mktemp("downloads")
    write_coco(root / "coco", models)
    return root, write_3dpw(root / "3dpw", models)


@pytest.fixture(scope="session")
def people(body, tmp_path_factory):
    """Two subjects of the 24-joint body in X-Humans' layout; `large` is clothed."""
    root, counts = tmp_path_factory.mktemp("people"), {"train": 4, "val": 1, "test": 1}
    write_subject(root / "mean", body, np.zeros(10), counts, np.random.default_rng(0))
    write_subject(root / "large", body, np.eye(10)[0], counts, np.random.default_rng(1), clothing=0.02)
    return root


@pytest.fixture(scope="session")
def avatar(body55, tmp_path_factory):
    """The mean shape with fingers and a face, as scans and as RGB-D."""
    folder = tmp_path_factory.mktemp("avatar") / "mean"
    write_subject(folder, body55, np.zeros(10), {"train": 2, "test": 1}, np.random.default_rng(7), rgbd=True)
    return folder
