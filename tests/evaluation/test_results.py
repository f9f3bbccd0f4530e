"""An evaluation's folder loses no result, a result says where it came from, and processes divide the work."""

import hashlib
import json
import os
import shutil
import signal
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import cloaf
from cloaf.evaluation import scoring
from cloaf.evaluation.evaluator import Evaluator
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import PROTOCOLS
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.sharing import Process
from cloaf.evaluation.testset import TestSet
from cloaf.io.outputs import locked_folder
from cloaf.threads import threaded_map
from tests.evaluation.test_keypoints3d import labelled, write_coco


def read(path):
    return json.loads(path.read_text())


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.fixture(scope="module")
def trained(body, clean, tmp_path_factory):
    """The config of a finished run of two steps, which was trained and validated on its own test set."""
    folder = tmp_path_factory.mktemp("trained")
    source = write_coco(folder, list(labelled(body.keypoints(clean[:2]).numpy()))).model_dump_json()
    (folder / "a.yaml").write_text(f"""
output: {folder}/run
model: {{architecture: {{kind: custom, class_path: tests.hps.tiny.Tiny}}}}
data: {{train: {{mine: {source}}}, val: {source}, test: {source}}}
eval: {{repair: none, report: false}}
trainer: {{steps: 2, batch_size: 2, validate_every: 1}}
""")
    cloaf.workflows.train(folder / "a.yaml")
    return folder / "a.yaml", folder / "run", source


def test_a_second_evaluation_keeps_the_first_and_each_names_its_weights(trained, run, tmp_path):
    config, folder, _ = trained
    words = "eval", "--config", config, "-o", tmp_path
    (tmp_path / "notes.txt").write_text("mine")
    _, out, err = run(*words, "--baseline", "best")
    assert "its run's last, at step 2" in out and "its run's best by" in out and "was trained on" in err
    first = read(tmp_path / "metrics.json")
    assert "its run's best by" in run(*words, "--checkpoint", "best")[1]

    second = read(tmp_path / "metrics.json")
    assert read(tmp_path / "earlier/1/metrics.json") == first and (tmp_path / "earlier/1/before/test.npz").exists()
    assert not (tmp_path / "report.html").exists() and (tmp_path / "notes.txt").exists()
    assert first["weights"]["sha256"] == sha256(folder / "model.safetensors")
    assert second["weights"]["sha256"] == sha256(folder / "best.safetensors") and second["weights"]["role"] == "best"
    assert (second["cloaf_version"], second["body"], second["protocol"]) == (cloaf.__version__, "the open body", "body")

    # Predictions that are scored again from the folder itself stay there.
    assert run(*words, "--pred", tmp_path / "per_person.npz")[0] == 0
    assert read(tmp_path / "earlier/2/metrics.json") == second
    assert read(tmp_path / "metrics.json")["source_sha256"] == sha256(tmp_path / "per_person.npz")


def test_the_step_and_no_files_time_chooses_the_weights(trained, tmp_path):
    config, folder, _ = trained
    shutil.copytree(folder, tmp_path / "run")
    overrides = {"output": tmp_path / "run", "trainer.steps": 3}
    cloaf.workflows.train(config, overrides)
    shutil.copyfile(folder / "model.safetensors", tmp_path / "run/model.safetensors")  # The newer file, of step 2.
    report = cloaf.workflows.evaluate(config, overrides)
    assert report["source"].endswith("last.ckpt") and report["weights"]["step"] == 3


def test_a_stopped_evaluation_keeps_the_sets_that_it_finished(trained, tmp_path, monkeypatch):
    config, _, source = trained
    label_figures = TestSet.label_figures
    finished = []

    def stop_in_the_second_set(test_set):
        if finished:
            os.kill(os.getpid(), signal.SIGTERM)
        finished.append(test_set)
        return label_figures(test_set)

    monkeypatch.setattr(TestSet, "label_figures", stop_in_the_second_set)
    with pytest.raises(KeyboardInterrupt):
        cloaf.workflows.evaluate(config, ["--data.test", f"{{a: {source}, b: {source}}}"], report=tmp_path)
    report = read(tmp_path / "metrics.json")
    assert (list(report["sets"]), report["unfinished"]) == (["a"], ["b"]) and (tmp_path / "a/per_person.npz").exists()


def test_a_folder_that_is_in_use_is_refused(trained, refused, tmp_path):
    with locked_folder(tmp_path):
        words = "eval", "--config", trained[0], "-o", tmp_path
        messages = list(threaded_map(lambda _: refused(*words), [0], threads=2))
    assert "is in use" in messages[0]


def test_processes_divide_the_tracks_and_all_get_the_figures_of_one(body, clean, colliding, monkeypatch):
    poses = torch.cat([colliding[:1], colliding[:1], clean[:2], colliding[1:3]])
    rows = {"poses": clean[:6], "betas": torch.zeros(6, 10).double()}
    unnamed = np.full(6, "")
    tracks = np.array([0, 0, 1, 1, 2, 3])
    truth = GroundTruth(**rows, tracks=tracks, frames=np.arange(6), genders=unnamed, sequences=unnamed)
    arguments = Evaluator(PROTOCOLS["body"], body, {"": body}), Estimates(**rows | {"poses": poses}), truth
    alone = scoring.score(*arguments, EvaluationSettings(), depth=False)

    # Two threads stand in for the processes of a group.
    own = threading.local()
    barrier = threading.Barrier(2, timeout=60)
    sent = {}
    repaired_tracks = {}
    untangle_motion = scoring.untangle_motion

    def all_gather_object(received, value):
        sent[own.rank] = value
        barrier.wait()
        received[:] = sent[0], sent[1]
        barrier.wait()

    def watched_repair(*given, **options):
        repaired_tracks[own.rank] = options["track_ids"].tolist()
        return untangle_motion(*given, **options)

    def score_as(rank):
        own.rank = rank
        return scoring.score(*arguments, EvaluationSettings(), depth=False, shared=True)

    monkeypatch.setattr(Process, "of_group", lambda: Process(own.rank, 2))
    monkeypatch.setattr("cloaf.evaluation.sharing.distributed", SimpleNamespace(all_gather_object=all_gather_object))
    monkeypatch.setattr(scoring, "untangle_motion", watched_repair)
    for outcome in threaded_map(score_as, [0, 1], threads=2):
        assert torch.allclose(outcome.repaired.poses, alone.repaired.poses)
        assert outcome.report["after_fix"]["mpjpe"] == pytest.approx(alone.report["after_fix"]["mpjpe"])
    assert repaired_tracks == {0: [0, 0, 1, 1], 1: [2, 3]}
