"""A run that is told to stop saves its step, and goes on to the weights of an unbroken one."""

import shutil
import signal
from contextlib import ExitStack
from functools import partial

import pytest
from lightning_fabric.plugins.environments.lightning import find_free_network_port

from cloaf.training.origin import read_origin
from cloaf.training.task import Task
from tests.training.processes import started
from tests.training.runs import logged, same_weights
from tests.training.signalled import with_action

NO_REPORT = "--eval.report", "false"


def in_processes(words, *environments):
    """Run a command in one process for each environment. Return their exit codes, and all that they printed."""
    with ExitStack() as stack:
        start = partial(started, "tests.training.signalled", *words, *NO_REPORT, with_stderr=True)
        running = [stack.enter_context(start(environment={"STOP_STEP": 0} | each)) for each in environments]
        text = "".join(output.read() for _, output in running)
        for process, _ in running:
            process.join()
    assert "Traceback" not in text, text
    return [process.exitcode for process, _ in running], text


def slurm_tasks(count, **more):
    job = {"SLURM_JOB_NAME": "job", "SLURM_NTASKS": count, "SLURM_NTASKS_PER_NODE": count, "SLURM_NODEID": 0}
    job |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": find_free_network_port()}
    return [job | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank} | more for rank in range(count)]


@pytest.mark.parametrize(("number", "exit_code"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_run_that_is_stopped_at_every_step_ends_as_an_unbroken_one(number, exit_code, config, run, tmp_path):
    words = "train", "--config", config, "--trainer", "{steps: 4, checkpoint_every: 100, accumulate: 2}"
    assert run(*words, "--output", tmp_path / "whole")[0] == 0
    handlers = [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)]

    for step in range(1, 5):
        once = iter([partial(signal.raise_signal, number)])  # A step has two batches here.
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Task, "training_step", with_action(step, lambda once=once: next(once, lambda: None)()))
            code, _, err = run(*words)
        assert code == exit_code and f"step {step} is saved" in err
        assert step == 1 or f"resuming from step {step - 1} " in err

    assert same_weights(tmp_path / "whole", tmp_path / "run")
    assert logged(tmp_path / "whole", "loss") == logged(tmp_path / "run", "loss")
    assert handlers == [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)]


def test_a_second_ctrl_c_stops_at_once_and_promises_no_checkpoint(config, run, monkeypatch, tmp_path):
    def twice():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("cloaf.stopping.REPEAT_S", 0)
    monkeypatch.setattr(Task, "training_step", with_action(1, twice))
    code, _, err = run("train", "--config", config)
    assert code == 130 and "no step was saved" in err and not (tmp_path / "run/last.ckpt").exists()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_workers_outlive_a_signal_to_the_whole_group(config, run, tmp_path):
    words = "train", "--config", config, "--hardware.workers", 2
    assert run("train", "--config", config, "--output", tmp_path / "whole")[0] == 0
    for step, target in ((1, {"STOP_GROUP": 1}), (3, {}), (5, {"STOP_GROUP": 1})):
        codes, text = in_processes(words, {"STOP_STEP": step} | target)
        assert codes == [143] and f"step {step} is saved" in text
    assert "resuming from step 5 " in run("train", "--config", config)[2]
    assert same_weights(tmp_path / "whole", tmp_path / "run")


def test_two_processes_stop_at_one_step_and_resume_from_it(config, tmp_path):
    words = "train", "--config", config, "--hardware", "{accelerator: cpu, devices: 2}"
    assert in_processes([*words, "--output", tmp_path / "whole"], *slurm_tasks(2))[0] == [0, 0]

    # One task starts the second process itself, and the signal goes to both and to their workers.
    codes, text = in_processes([*words, "--hardware.workers", 1], *slurm_tasks(1, STOP_STEP=1, STOP_GROUP=1))
    assert codes == [143] and "step 1 is saved" in text
    # Of two tasks, only the second gets it.
    codes, text = in_processes(words, *slurm_tasks(2, STOP_STEP=3, STOP_RANK=1))
    assert codes == [143, 143] and "resuming from step 1 " in text and "step 3 is saved" in text
    codes, text = in_processes(words, *slurm_tasks(2))
    assert codes == [0, 0] and "resuming from step 3 " in text

    assert same_weights(tmp_path / "whole", tmp_path / "run")
    (stage,) = read_origin(tmp_path / "run/model.safetensors").stages
    assert (stage.first_step, stage.last_step, stage.processes) == (1, 6, 2)


def test_a_second_run_is_refused_until_the_first_is_killed(config, run, refused, tmp_path):
    words = "train", "--config", config, "--trainer.validate_every", 10**6
    with started("cloaf", *words, "--trainer.steps", 10**6, "--trainer.checkpoint_every", 10**6) as (process, _):
        while not (tmp_path / "run/metrics.csv").exists():
            process.join(0.01)
            assert process.is_alive()
        assert "is in use" in refused(*words, "--trainer.learning_rate", 0.5)
        assert "learning_rate: 0.01" in (tmp_path / "run/config.yaml").read_text()
    assert run(*words, "--trainer.steps", 1)[0] == 0
    assert not list((tmp_path / "run").glob(".*"))


def test_a_truncated_image_is_one_line_with_workers_too(config, downloads, refused, tmp_path):
    images = shutil.copytree(downloads[0] / "coco", tmp_path / "coco")
    for path in images.rglob("*.jpg"):
        path.write_bytes(path.read_bytes()[:700])
    words = "train", "--config", config, "--data.train.eft.images", images
    assert refused(*words, "--hardware.workers", 1) == refused(*words)
