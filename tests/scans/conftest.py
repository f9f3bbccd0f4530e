import numpy as np
import pytest

from cloaf.datasets.generated_scans import write_subject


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
