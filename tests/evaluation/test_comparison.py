"""Before and after: the bootstrap, the depth of collision, several test sets, and the report at the end of training."""

import json
from html.parser import HTMLParser
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from scipy import stats

import cloaf
from cloaf import InputError
from cloaf.evaluation.bootstrap import bootstrap_mean, paired_differences, resampling_units
from cloaf.evaluation.poses import Estimates
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.tables import comparison_table
from cloaf.evaluation.testset import TestSet
from cloaf.training.recipes.catalogue import load_recipe
from tests.evaluation.test_keypoints3d import labelled, write_coco
from tests.reference import smplx_skinning

TINY = "{kind: custom, class_path: tests.hps.tiny.Tiny}"


def test_the_interval_is_scipys_for_a_paired_ratio():
    rng = np.random.default_rng(0)
    differences = rng.normal(1, 3, 200)
    weights = rng.integers(1, 13, 200).astype(float)

    def weighted_mean(values, weights, axis):
        return (values * weights).sum(axis) / weights.sum(axis)

    wanted = stats.bootstrap((differences, weights), weighted_mean, paired=True, method="percentile", rng=rng)
    found = bootstrap_mean(np.r_[differences, np.nan, 99], np.r_[weights, 1, 0], np.arange(202))
    assert found["change"] == pytest.approx(np.average(differences, weights=weights))
    assert found["interval"] == pytest.approx(list(wanted.confidence_interval), abs=0.05) and found["units"] == 200


def test_repeating_the_frames_of_a_sequence_does_not_narrow_the_interval():
    differences = np.random.default_rng(0).normal(size=12)
    once = bootstrap_mean(differences, np.ones(12), np.arange(12))
    units, resampled = resampling_units(np.repeat(list("abcdefghijkl"), 50))
    repeated = bootstrap_mean(np.repeat(differences, 50), np.ones(600), units)
    assert resampled == "sequences" and repeated["interval"] == pytest.approx(once["interval"])


@pytest.mark.parametrize(
    ("sequences", "note", "verdict"),
    [
        ([""] * 12, "over 12 people.", "worse"),
        (["a"] * 6 + ["b"] * 5 + [""], "over 3 sequences. That is too few", ""),
        (["a"] * 12, "One sequence is too few", ""),
    ],
)
def test_the_table_gives_no_verdict_on_too_few_sequences(sequences, note, verdict):
    before = {"inside": np.zeros(12), "pa_mpjpe": np.linspace(10, 200, 12)}
    after = before | {"pa_mpjpe": before["pa_mpjpe"] + 2}
    report = {"pa_mpjpe": 1, "collision_rate": {"0": 0, "100": 0}, "frames": 12, "dataset": "a"}
    figures = {"before": report, "after": report, "rendered": False}
    table = comparison_table("test", figures | paired_differences(before, after, np.array(sequences)))
    assert table.rows[1][3:] == ["+2.0", "[+2.0, +2.0]", verdict] and note in table.notes[0]


def test_depth_is_the_plain_repairs_mean_move_and_the_scored_repair_has_the_camera(body, clean, colliding, tmp_path):
    poses = torch.cat([colliding[:2], clean[:2]])
    tests = TestSet(write_coco(tmp_path, [None] * 4), body, None, EvaluationSettings(repair="independent"))
    trans = torch.tensor([[0, 0, 5.0]]).double().repeat(4, 1)
    outcome = tests.score(
        Estimates(poses=poses, betas=torch.zeros(4, 10).double(), trans=trans, intrinsics=torch.eye(3).repeat(4, 1, 1))
    )

    plain = cloaf.untangle(body, poses).poses
    moves = 1000 * (smplx_skinning(body)(plain)[0] - smplx_skinning(body)(poses)[0]).norm(dim=-1).mean(1)
    np.testing.assert_allclose(outcome.per_person["collision_depth"], moves, atol=1e-3)
    assert outcome.report["collision_depth"] == pytest.approx(moves.sum().item() / 4, abs=1e-3) and moves[0] > 0.1
    with_camera = cloaf.untangle_motion(body, poses, track_ids=np.arange(4), camera_translation=trans).poses
    assert torch.allclose(outcome.repaired.poses, with_camera) and not torch.allclose(
        outcome.repaired.poses, plain, atol=1e-3
    )
    assert outcome.report["after_fix"]["collision_depth"] == 0 and "pck" in outcome.report["after_fix"]


def test_named_test_sets_replace_a_single_one_and_no_override_is_lost(refused, tmp_path):
    config = tmp_path / "a.yaml"
    config.write_text("extends: table2\ndata: {test: {a: {kind: 3dpw, path: a}, b: {kind: rendered}}}")
    sets = load_recipe(config, ["--data.test.a.path", "c", "--data.test.b", "null"]).data.held_out(validation=False)
    assert {name: (str(source.path), source.split) for name, source in sets.items()} == {"test.a": ("c", "test")}
    data = load_recipe(config).data
    assert type(data).model_validate(data.model_dump(mode="json", warnings="error")) == data  # Resuming does this.
    assert "--data.test.NAME.path" in refused("eval", "--config", config, "--data.test.path", "c")
    assert "`data.test.a.3dpw.pth`" in refused("eval", "--config", config, "--data.test.a.pth", "c")
    assert "`data.test.3dpw.pth`" in refused("eval", "--config", "table2", "--data.test.pth", "c")
    with pytest.raises(InputError, match="will not do for a folder"):
        load_recipe(config, ["--data.test", "{../c: {kind: rendered}}"])


class Page(HTMLParser):
    """The tags, the addresses and the text of an HTML file."""

    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.addresses = []
        self.text = ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def scratch_run(body, clean, tmp_path_factory):
    """A config with three photos that have 2D labels, its run from scratch, and a set with 3D keypoints."""
    folder = tmp_path_factory.mktemp("run")
    (folder / "2d").mkdir()
    (folder / "3d").mkdir()
    photos = write_coco(folder / "2d", [None] * 3)
    (folder / "2d/0.png").rename(folder / "2d/<i>&0.png")
    photos.path.write_text(photos.path.read_text().replace('"0.png"', '"<i>&0.png"'))
    measured = write_coco(folder / "3d", list(labelled(body.keypoints(clean[:2]).numpy())))
    (folder / "a.yaml").write_text(f"""
output: {folder}/scratch
model: {{architecture: {TINY}}}
data: {{train: {{mine: {measured.model_dump_json()}}}, test: {photos.model_dump_json()}}}
trainer: {{steps: 2, batch_size: 2, learning_rate: 0.02, log_every: 1}}
""")
    reports = []
    weights = cloaf.workflows.train(folder / "a.yaml", on_report=reports.append)
    return folder / "a.yaml", weights, reports[0], measured.model_dump_json()


def test_a_run_from_scratch_reports_with_no_before(scratch_run):
    _, weights, figures, _ = scratch_run
    assert weights.name == "model.safetensors" and figures["baseline"] is None and list(figures["sets"]) == ["test"]
    assert "no baseline" in Page(weights.with_name("report.html")).text


def test_training_on_2d_labels_ends_with_the_table_the_page_and_the_cost_in_3d(scratch_run, run, tmp_path, monkeypatch):
    monkeypatch.setattr("cloaf.workflows.comparing.FEWEST_RENDERS", 2)
    config, start, _, _ = scratch_run
    photos = load_recipe(config).data.test.model_dump_json()
    words = "--config", config, "--output", tmp_path, "--model.checkpoint", start, "--data.val", photos
    code, out, err = run("train", *words, "--data.test.path", "absent.json")
    assert code == 0 and out.splitlines()[-1] == str(tmp_path / "model.safetensors") and "leaves out data.test" in err
    assert all(text in out for text in ("PCK (%)", "P-MPJPE (mm)", "Col.Rate@100", "Col.Depth", "3 rendered frames"))

    sets = json.loads((tmp_path / "comparison.json").read_text())["sets"]
    assert {name: own["rendered"] for name, own in sets.items()} == {"val": False, "renders": True}
    renders = sets["renders"]
    change = renders["after"]["pa_mpjpe"] - renders["before"]["pa_mpjpe"]
    assert renders["differences"]["pa_mpjpe"]["change"] == pytest.approx(change) and change != 0
    assert np.load(tmp_path / "before/renders.npz")["pa_mpjpe"].mean() == pytest.approx(renders["before"]["pa_mpjpe"])

    page = Page(tmp_path / "report.html")
    assert all(address.startswith(("data:", "#")) for address in page.addresses) and "script" not in page.tags
    assert "<i>&0.png" in page.text and "i" not in page.tags
    assert page.tags.count("img") == 6 * 5 and "polyline" in page.tags and "after, side" in page.text


def test_a_failing_report_keeps_the_weights_and_can_be_turned_off(scratch_run, run, tmp_path, monkeypatch):
    monkeypatch.setattr("cloaf.workflows.comparing.write_page", Mock(side_effect=OSError))
    words = "train", "--config", scratch_run[0], "--output", tmp_path
    code, out, err = run(*words)
    assert (code, out) == (0, f"{tmp_path / 'model.safetensors'}\n") and "the report failed" in err
    code, _, err = run(*words, "--eval.report", "false")
    assert code == 0 and "finished" in err and "scoring" not in err and (tmp_path / "model.safetensors").exists()


@pytest.mark.parametrize("workflow", ["train", "demo"])
def test_a_resumed_run_is_scored_on_the_set_that_it_kept(workflow, scratch_run, tmp_path):
    _, start, _, measured = scratch_run
    words = ["--model", f"{{checkpoint: {start}, architecture: {TINY}, freeze: []}}", "--data.train", "null"]
    words += ["--data.train.mine", measured, "--loss", "null", "--loss", "{}", "--eval.repair", "none"]
    words += ["--trainer", "{steps: 1, batch_size: 2}"]
    reports = []

    def run(*more):
        if workflow == "demo":
            cloaf.workflows.demo(tmp_path, [*words, *more], on_report=reports.append)
        else:
            cloaf.workflows.train("demo", [*words, *more, "--output", str(tmp_path)], on_report=reports.append)

    run("--data.test", measured, "--eval.report", "false")
    assert not (tmp_path / "report.html").exists()
    # Now it is a run of an earlier release, whose shipped config named another test set than today's.
    stored = torch.load(tmp_path / "last.ckpt", weights_only=True)
    del stored["cloaf_configs_version"]
    torch.save(stored, tmp_path / "last.ckpt")
    run()
    after = reports[-1]["sets"]["test"]["after"]
    assert (after["dataset"], after["frames"]) == (json.loads(measured)["path"], 2)
    assert (tmp_path / "report.html").exists()


def test_several_sets_keep_predictions_that_score_the_same_again(scratch_run, run, refused, tmp_path):
    config, _, _, measured = scratch_run
    sets = f"{{joints: {measured}, video: {{kind: rendered, takes: 2, take_frames: 3}}}}"
    words = "eval", "--config", config, "--data.test", sets, "--json", "-o", tmp_path
    reports = json.loads(run(*words)[1])["sets"]
    assert reports["video"]["label_collision_rate"] == {"0": 0, "100": 0}
    assert "label_collision_rate" not in reports["joints"]
    assert "--data.test.video null" in refused(*words, "--pred", tmp_path / "joints/per_person.npz")

    saved = np.load(tmp_path / "joints/per_person.npz")
    assert saved["image"].tolist() == ["0.png", "1.png"] and saved["cloaf_version"] == 1
    assert saved["mpjpe"].mean() == pytest.approx(reports["joints"]["mpjpe"])
    for name, other in (("joints", "video"), ("video", "joints")):
        repaired = tmp_path / name / "per_person_repaired.npz"
        again = json.loads(run(*words, f"--data.test.{other}", "null", "--no-fix", "--pred", repaired)[1])["sets"][name]
        for key in ("mpjpe", "pa_mpjpe", "pck", "colliding"):
            assert again[key] == pytest.approx(reports[name]["after_fix"][key], abs=1e-3)
        view = "view", tmp_path / name / "per_person.npz", "--after", repaired, "-o", tmp_path / "view.html"
        assert run(*view)[0] == 0


def test_a_model_does_not_differ_from_itself(scratch_run, run, refused, tmp_path):
    config, weights, _, measured = scratch_run
    words = "eval", "--config", config, "--data.test", measured, "--baseline", weights, "-o", tmp_path
    sets = json.loads(run(*words, "--json", "--no-fix")[1])["sets"]
    assert list(sets) == ["test"] and json.loads((tmp_path / "metrics.json").read_text()) == sets["test"]["after"]
    differences = sets["test"]["differences"]
    assert len(differences) == 6 and all(own["interval"] == [0, 0] for own in differences.values())
    assert "does not go with --pred" in refused(*words, "--pred", "poses.npz")


def test_the_labels_own_rate_stands_beside_the_models(clean, colliding, run, tmp_path):
    np.savez(tmp_path / "truth.npz", poses=torch.cat([colliding[:1], clean[:3]]))
    np.savez(tmp_path / "pred.npz", poses=clean[:4])
    lines = run("eval", "--pred", tmp_path / "pred.npz", "--truth", tmp_path / "truth.npz", "--no-fix")[1].splitlines()
    assert [line.split()[-2] for line in lines[:3]] == ["Col.Rate@0", "0.0%", "25.0%"] and lines[2].startswith("labels")
