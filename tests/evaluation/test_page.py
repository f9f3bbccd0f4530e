"""The training report in a real browser."""

import numpy as np
import pytest
import torch

from cloaf.evaluation.comparison import Comparison
from cloaf.evaluation.page import MEANINGS, write_page
from cloaf.evaluation.poses import Estimates
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.tables import FIGURES
from cloaf.evaluation.testset import TestSet
from cloaf.workflows.comparing import comparison_figures
from tests.browser import PHONE, chromium
from tests.evaluation.test_keypoints3d import labelled, write_coco

SET_NAME = '"><i>&amp;' + 60 * "x"


def estimates_of(poses):
    trans = torch.tensor([[0, 0, 5.0]]).double()
    return Estimates(poses=poses, betas=torch.zeros(1, 10).double(), trans=trans, intrinsics=torch.eye(3)[None])


@pytest.fixture(scope="module")
def report(body, clean, colliding, tmp_path_factory):
    """The page for one person, open in a browser. Its table has every column, and its names are long."""
    folder = tmp_path_factory.mktemp("report")
    source = write_coco(folder, list(labelled(body.keypoints(clean[:1]).numpy())))
    test_set = TestSet(source, body, None, EvaluationSettings(repair="independent"))
    comparison = Comparison.of(test_set, estimates_of(colliding[:1]), estimates_of(clean[:1]), repair=True)
    comparison.before.report["source"] = "<b>before"
    comparison.after.report["source"] = "a_long_folder/" * 9 + "model.safetensors"
    comparison.after.report["label_collision_rate"] = {"0": 0, "100": 0}
    comparisons = {SET_NAME: comparison}
    curves = {"loss": np.array([[1, 3.0], [2, 2.0]]), "val/pck": np.array([[2, 50.0]])}
    write_page(folder / "report.html", comparison_figures(comparisons), comparisons, curves)
    with chromium(folder / "profile") as browser:
        browser.open(folder / "report.html", PHONE)
        yield browser
        browser.assert_quiet_and_offline()


def test_every_figure_is_explained():
    assert {figure.title for figure in FIGURES.values()} <= MEANINGS.keys()


@pytest.mark.parametrize("size", [(1280, 720), PHONE])
def test_the_report_fits_the_window_and_its_columns_line_up(report, size):
    report.resize(size)
    assert not report.scrolls_sideways()
    assert report.value(
        "[...document.querySelectorAll('th, td')].every((cell) => cell.scrollWidth <= cell.clientWidth)"
    )
    right_edges = report.boxes("tr > :not(:first-child)")[:, 2].reshape(-1, 5)
    assert np.ptp(right_edges, axis=0).max() < 1 and np.diff(right_edges).min() > 40
    assert report.value("[...document.images].map((image) => image.naturalWidth > 0)") == 5 * [True]


def test_names_stay_text_and_only_the_terms_in_use_are_explained(report):
    assert report.text("nav a") == SET_NAME
    assert report.text("h2").startswith(SET_NAME)
    assert report.text("code") == "<b>before"
    assert "repaired" in report.text("dl") and "Accel" not in report.text("dl")


def test_the_keyboard_reaches_the_last_section(report):
    report.resize(PHONE)
    assert report.boxes("h2")[-1, 1] > PHONE[1]
    report.press("Tab", "Tab", "Tab", "Tab", "Enter")
    report.until("scrollY > 0")
    assert report.text(":target") == "People"
    assert 0 <= report.boxes(":target")[0, 3] < PHONE[1]
