"""A run's folder tells the truth: about its settings, its data, its good and its best weights, and their origin."""

import errno
import hashlib
import json
import math
import os
import random
import shutil
import signal
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from safetensors.torch import load_file

import cloaf
from cloaf.datasets.catalogue import open_dataset
from cloaf.io.weights import read_weights
from cloaf.paths import ASSETS
from cloaf.training.folder import latest_weights
from cloaf.training.origin import count_trained_on, describe_weights, read_origin
from cloaf.training.recipes.catalogue import load_recipe
from cloaf.training.recipes.regressor import RegressorTask
from cloaf.training.task import Task
from tests.hps.tiny import Tiny
from tests.training.runs import contents, logged
from tests.training.signalled import with_action

TERMINATE = partial(signal.raise_signal, signal.SIGTERM)


def history(folder):
    return json.loads((folder / "history.json").read_text())


def sha256(path):
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def test_a_finished_run_is_left_alone_until_it_gets_more_steps(config, run, refused, tmp_path):
    words = "train", "--config", config, "--trainer.steps", 2
    assert run(*words)[0] == 0
    before = contents(tmp_path / "run")
    code, out, err = run(*words, "--trainer.learning_rate", 0.5)
    assert code == 0 and out.strip().endswith("model.safetensors") and "resuming" not in err
    assert "is finished" in err and "--output" in err and "learning_rate `0.01`, where the config now has `0.5`" in err
    assert "trainer.batch_size `2`, where the config now has `3`" in refused(*words, "--trainer.batch_size", 3)
    assert contents(tmp_path / "run") == before

    assert run(*words, "--trainer.steps", 3, "--trainer.learning_rate", 0.005)[0] == 0
    stages = history(tmp_path / "run")["stages"]
    rates = [(stage["first_step"], stage["last_step"], stage["trainer"]["learning_rate"]) for stage in stages]
    assert rates == [(1, 2, 0.01), (3, 3, 0.005)]


def test_a_run_without_its_checkpoint_is_set_aside_and_not_overwritten(config, run, tmp_path):
    words = "train", "--config", config, "--trainer.steps", 1
    run(*words)
    weights = (tmp_path / "run/model.safetensors").read_bytes()
    (tmp_path / "run/last.ckpt").unlink()
    assert "starts anew" in run(*words, "--seed", 1)[2]
    assert (tmp_path / "run/earlier/1/model.safetensors").read_bytes() == weights
    assert "seed: 0" in (tmp_path / "run/earlier/1/config.yaml").read_text()


def test_changed_labels_are_named_and_recorded_but_a_new_time_is_no_change(config, downloads, run, tmp_path):
    labels = Path(shutil.copy(downloads[0] / "coco/COCO2014-All-ver01.json", tmp_path / "labels.json"))
    words = "train", "--config", config, "--data.train.eft.path", labels
    run(*words, "--trainer.steps", 1)
    os.utime(labels, (1, 1))
    assert "have changed" not in run(*words, "--trainer.steps", 2)[2]

    hashes = [sha256(labels)]
    content = json.loads(labels.read_text())
    labels.write_text(json.dumps(content | {"data": content["data"][1:]}))
    hashes.append(sha256(labels))
    assert f"changed since step 2, in {labels}" in run(*words, "--trainer.steps", 2)[2]
    assert f"changed since step 2, in {labels}" in run(*words, "--trainer.steps", 3)[2]
    recorded = history(tmp_path / "run")
    assert [dataset["sha256"] for dataset in recorded["datasets"]] == hashes
    first, second, third = (stage["labels"] for stage in recorded["stages"])
    assert first == second != third


@pytest.mark.parametrize("text", ["exp #1", "0.10", "1e3", "010", "no", "@x", "a: b", "[x]", "*é", "it's", " x "])
def test_text_on_the_command_line_stays_text(text):
    words = ["--output", text, "--data.test={kind: folder, path: x}", f"--data.test.path={text}"]
    recipe = load_recipe("demo", [*words, "--trainer.learning_rate", "0.10", "--model.checkpoint", "null"])
    assert recipe.output == recipe.data.test.path == Path(text)
    assert (recipe.trainer.learning_rate, recipe.model.checkpoint) == (0.1, None)


def test_a_list_is_still_yaml_and_its_one_item_is_text():
    assert load_recipe("hipnet", ["--data.subjects", "[a, b]"]).data.subjects == [Path("a"), Path("b")]
    assert load_recipe("hipnet", ["--data.subjects", "take #2"]).data.subjects == [Path("take #2")]


@pytest.mark.parametrize("steps", [1, 3])
def test_a_huge_rate_leaves_no_weights_and_a_lower_one_then_trains(steps, config, run, refused, tmp_path):
    words = "train", "--config", config, "--trainer", f"{{steps: {steps}, checkpoint_every: 1}}"
    message = refused(*words, "--trainer.learning_rate", "1e6")
    assert "step 1" in message and "there is no checkpoint" in message
    assert not [path for path in (tmp_path / "run").iterdir() if path.suffix in (".ckpt", ".safetensors")]
    assert run(*words)[0] == 0


@pytest.mark.parametrize(
    ("failing_step", "only_in_training", "good_step"),
    [(4, True, 2), (5, True, 2), (6, True, 4), (3, True, None), (5, False, 2)],
)
def test_weights_that_give_nan_are_never_the_last_good_ones(
    failing_step, only_in_training, good_step, config, refused, monkeypatch, tmp_path
):
    """The weights that step `failing_step` begins with give NaN. A checkpoint is due every two steps."""
    tasks = []
    monkeypatch.setattr(Task, "on_fit_start", lambda task: tasks.append(task))
    forward = Tiny.forward

    def poisoned(network, images):
        prediction = forward(network, images)
        fails = tasks[0].global_step + 1 >= failing_step and (network.training or not only_in_training)
        return prediction._replace(camera=prediction.camera * (math.nan if fails else 1))

    monkeypatch.setattr(Tiny, "forward", poisoned)
    message = refused("train", "--config", config)
    assert ("`keypoints2d` is nan" if only_in_training else "step 4: the weights give results") in message
    if good_step is None:
        assert "there is no checkpoint" in message and not (tmp_path / "run/last.ckpt").exists()
    else:
        assert f"last.ckpt, of step {good_step}." in message
        assert read_origin(tmp_path / "run/last.ckpt").step == history(tmp_path / "run")["step"] == good_step
    assert not list((tmp_path / "run").glob(".*"))


@pytest.mark.parametrize(("best_by", "best_step"), [("null", 2), ("pck", 3)])
def test_the_best_weights_are_kept_across_a_stop(best_by, best_step, config, run, monkeypatch, tmp_path):
    weights = {}

    def scripted(task):
        step = next(callback for callback in task.trainer.callbacks if hasattr(callback, "step")).step
        weights[step] = {name: tensor.clone() for name, tensor in task.network.state_dict().items()}
        return {"mpjpe": [0, 90, 70, 80, math.nan][step], "pck": [0, 50, 60, 80, 70][step]}

    monkeypatch.setattr(RegressorTask, "validation_metrics", scripted)
    monkeypatch.setattr("cloaf.workflows.training.closing_report", lambda recipe, weights: {})
    words = "--trainer", f"{{steps: 4, validate_every: 1, best_by: {best_by}}}"
    with monkeypatch.context() as patch:
        patch.setattr(Task, "training_step", with_action(best_step, TERMINATE))
        assert run("train", "--config", config, *words)[0] == 143
    assert best_step not in weights  # The stop has put that validation off.
    cloaf.workflows.train(config, words)

    best = tmp_path / "run/best.safetensors"
    assert all(torch.equal(tensor, weights[best_step][name]) for name, tensor in load_file(best).items())
    assert (describe_weights(best)["role"], describe_weights(best)["step"]) == ("best", best_step)
    assert logged(tmp_path / "run", "val/pck") == [50, 60, 80, 70]


def test_the_best_weights_are_named_and_a_wrong_metric_is_refused_at_once(config, downloads, run, refused, tmp_path):
    words = "train", "--config", config, "--data.val", f"{{kind: 3dpw, path: {downloads[0]}/3dpw}}"
    assert "choose one of mpjpe, pa_mpjpe" in refused(*words, "--trainer.best_by", "mpjp")
    assert not logged(tmp_path / "run", "loss")
    assert "the best weights by pve" in run(*words, "--trainer.best_by", "pve", "--trainer.steps", 1)[2]


def test_weights_record_their_parents_their_data_and_their_terms(config, downloads, body, run, tmp_path):
    root = downloads[0]
    parent = tmp_path / "run/model.safetensors"
    run("train", "--config", config, "--trainer.steps", 1, "--data.train.eft", f"{{kind: 3dpw, path: {root}/3dpw}}")
    run("train", "--config", config, "--trainer.steps", 2, "--model.checkpoint", parent, "--output", tmp_path / "child")

    for name in ("model.safetensors", "last.ckpt"):
        origin = read_weights(tmp_path / "child" / name).header["origin"]
        assert (origin["cloaf"], origin["step"], origin["parent"]["sha256"]) == (cloaf.__version__, 2, sha256(parent))
        assert [dataset["sha256"] for dataset in origin["datasets"]] == [sha256(root / "coco/COCO2014-All-ver01.json")]
        assert origin["parent"]["origin"]["datasets"][0]["kind"] == "3dpw"
        assert all(any(word in terms for terms in origin["terms"]) for word in ("3DPW", "body model", "COCO2014"))
        assert str(root) not in json.dumps(origin)

    # The parent's training images are known again in a copy elsewhere.
    copy = shutil.copytree(root / "3dpw", tmp_path / "elsewhere")
    settings = load_recipe(config, {"data.test": {"path": copy, "split": "train"}}).data.test
    shared, total = count_trained_on(tmp_path / "child/last.ckpt", settings, open_dataset(settings, body))
    assert (shared, total) == (5, 6)  # One frame has no valid camera, and so is not trained on.
    unseen = tmp_path / "unseen"
    unseen.mkdir()
    shutil.copy(Path(__file__).parents[2] / "docs/images/repair.png", unseen)
    settings = load_recipe(config, {"data.test": {"kind": "folder", "path": unseen}}).data.test
    assert count_trained_on(parent, settings, open_dataset(settings, body)) == (0, 1)


def test_shipped_weights_have_a_hash_and_terms():
    description = describe_weights("photo")
    assert description["sha256"] == sha256(ASSETS / "photo.safetensors")
    assert any("Leeds" in terms for terms in description["terms"])


def test_an_earlier_releases_weights_are_told_apart_by_their_tensors(tmp_path):
    releases = Path(__file__).parents[1] / "release"
    folder = shutil.copytree(releases / "v2/run", tmp_path / "run")
    recipe = load_recipe(folder / "config.yaml", {"output": folder})
    os.utime(folder / "model.safetensors", (1, 1))
    assert latest_weights(recipe).name == "model.safetensors"
    shutil.copyfile(releases / "v1/run/model.safetensors", folder / "model.safetensors")
    assert latest_weights(recipe).name == "last.ckpt"


def test_checkpoints_need_no_tmpdir_and_a_full_disk_is_named(config, run, refused, monkeypatch, tmp_path):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(tempfile, "mkstemp", full)
    assert run("train", "--config", config, "--trainer.steps", 1)[0] == 0
    monkeypatch.setattr(Path, "write_bytes", full)
    assert "run/last.ckpt: cannot be written (No space left" in refused("train", "--config", config)
    assert read_origin(tmp_path / "run/last.ckpt").step == history(tmp_path / "run")["step"] == 1


def test_running_out_of_memory_is_called_that(config, refused, monkeypatch):
    monkeypatch.setattr(Task, "training_step", with_action(1, lambda: torch.empty(1 << 60, dtype=torch.uint8)))
    assert "out of memory" in refused("train", "--config", config)


class Crash(Exception):
    """Ends a run with no chance to save, as SIGKILL would."""


def crash():
    raise Crash


@pytest.mark.parametrize("seed", [0, 1])
def test_any_sequence_of_events_leaves_a_true_record(seed, config, run, monkeypatch, tmp_path):
    """The truth is what a spy sees: the rate that the optimiser had in each step, and the weights after it."""
    rng = random.Random(seed)
    seen = {}

    def spy(task, epoch, index, optimizer, closure):
        step = task.global_step + 1
        rate = optimizer.param_groups[0]["lr"]
        optimizer.step(closure=closure)
        seen[step] = rate, {name: tensor.clone() for name, tensor in task.network.state_dict().items()}

    monkeypatch.setattr(Task, "optimizer_step", spy)
    folder = tmp_path / "run"
    settings = {"steps": 4, "learning_rate": 0.01}
    good_step = 0
    happened = Counter()
    events = ["stop", "extend", "change", "copy"] * 2 + ["start", "crash", "extend", "diverge", "forbidden"]
    for number, event in enumerate(["stop", *rng.sample(events, len(events))]):
        flags = []
        if event == "extend":
            settings["steps"] += rng.randint(3, 5)
        elif event == "change":
            settings["learning_rate"] = rng.uniform(0.001, 0.02)
        elif event == "diverge":
            flags = ["--trainer.learning_rate", "1e7", "--trainer.steps", settings["steps"] + 2]
        elif event == "forbidden":
            flags = ["--trainer.weight_decay", 0.1]

        if event == "copy":
            folder = shutil.copytree(folder, tmp_path / f"copy{number}")
            for path in folder.iterdir():
                os.utime(path, (0, rng.randrange(10**9)))
        else:
            cut = {"start": None, "diverge": None, "crash": crash}.get(event, TERMINATE)
            cut_step = good_step + rng.randint(1, 3)
            is_cut = cut is not None and cut_step <= settings["steps"]
            words = "train", "--config", config, "--output", folder, "--trainer", json.dumps(settings), *flags
            with monkeypatch.context() as patch:
                if is_cut:
                    patch.setattr(Task, "training_step", with_action(cut_step, cut))
                try:
                    code = run(*words)[0]
                except Crash:
                    code = "crashed"
            happened[code] += 1
            if event in ("diverge", "forbidden"):
                assert code == 2
            elif not is_cut:
                assert code == 0
                good_step = settings["steps"]
            else:
                good_step = cut_step if cut is TERMINATE else max(good_step, (cut_step - 1) // 2 * 2)

        stages = history(folder)["stages"]
        schedules = [stage["trainer"] for stage in stages for _ in range(stage["first_step"], stage["last_step"] + 1)]
        assert len(schedules) == good_step, event
        for done, schedule in enumerate(schedules):
            cosine = (1 + math.cos(math.pi * done / schedule["steps"])) / 2
            assert seen[done + 1][0] == pytest.approx(schedule["learning_rate"] * cosine), event
        assert yaml.safe_load((folder / "config.yaml").read_text())["trainer"] == schedules[-1]

        report = cloaf.workflows.evaluate(config, {"output": folder, "data.test.every": 6})
        scored = read_weights(report["source"]).tensors
        assert all(torch.equal(scored[name], tensor) for name, tensor in seen[good_step][1].items()), event
    assert happened[143] >= 3
