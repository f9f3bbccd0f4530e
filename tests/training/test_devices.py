import json
import os

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities import rank_zero_only

from cloaf.datasets.crops import Sample
from cloaf.errors import InputError
from cloaf.threads import thread_count
from cloaf.training.devices import is_first_rank, lightning_arguments, share_cores
from cloaf.training.settings import Hardware
from tests.training.processes import output_of


@pytest.fixture(scope="module")
def transfers(tmp_path_factory):
    return json.loads(output_of("tests.stand_in_device", tmp_path_factory.mktemp("device")))


def test_nothing_mixes_devices_and_transfers_do_not_grow_with_the_batch(transfers):
    found = transfers["by_batch_size"]
    assert len(found) == 8 and all(large <= small for small, large in found.values()), found


@pytest.mark.parametrize("model", ["base", "photo-plain"])
def test_a_training_step_reads_from_the_device_at_most_twice(transfers, model):
    assert 1 <= len(transfers["steps"][model]["reads"]) <= 2


@pytest.mark.parametrize("model", ["base", "photo-plain"])
def test_a_training_step_uploads_nothing_but_its_batch(transfers, model):
    uploads = transfers["steps"][model]["uploads"]
    batch = len(Sample._fields)
    projected_batch_and_keypoints = batch + 1 if model == "photo-plain" else 0
    assert len(uploads) == batch + projected_batch_and_keypoints, uploads


@pytest.mark.parametrize("name", ["BoxAware", "WholeBody"])
def test_other_regressors_train_resume_evaluate_and_infer_on_the_device(transfers, name):
    life = transfers["lives"][name]
    assert life["num_steps"] == 3  # The second run did not begin again.
    assert len(life["reads"]) <= len(transfers["steps"]["base"]["reads"]), life["reads"]
    np.testing.assert_allclose(*life["mpjpe"], rtol=1e-4)
    np.testing.assert_allclose(*life["keypoints2d"], atol=0.01)


@pytest.fixture
def machine(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    # A Trainer keeps its rank in this global. Left above zero, it would silence the loggers of later tests.
    monkeypatch.setattr(rank_zero_only, "rank", 0)

    def with_cores(count, **variables):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(count), raising=False)
        os.environ.update({name: str(value) for name, value in variables.items()})

    return with_cores


@pytest.mark.parametrize(
    ("cores", "variables", "threads"),
    [
        (48, {}, 48),
        (48, {"CLOAF_THREADS": 5, "LOCAL_WORLD_SIZE": 4}, 5),
        (48, {"LOCAL_WORLD_SIZE": 4, "WORLD_SIZE": 8, "LOCAL_RANK": 1}, 12),  # torchrun on two nodes
        (48, {"WORLD_SIZE": 4, "LOCAL_RANK": 0}, 12),  # Lightning's own launcher
        (48, {"SLURM_NTASKS_PER_NODE": 4, "SLURM_CPUS_PER_TASK": 12, "SLURM_CPUS_ON_NODE": 48}, 12),  # srun, unbound
        (12, {"SLURM_NTASKS_PER_NODE": 4, "SLURM_CPUS_PER_TASK": 12, "SLURM_CPUS_ON_NODE": 48}, 12),  # and bound
        (12, {"SLURM_STEP_TASKS_PER_NODE": "4(x2)", "SLURM_CPUS_ON_NODE": 48}, 12),
        (48, {"SLURM_STEP_TASKS_PER_NODE": "4(x2)", "WORLD_SIZE": 8, "LOCAL_RANK": 1}, 12),
        (64, {"SLURM_NTASKS_PER_NODE": 1, "SLURM_CPUS_PER_TASK": 48, "LOCAL_WORLD_SIZE": 4}, 12),  # torchrun in a task
        (2, {"LOCAL_WORLD_SIZE": 4}, 1),
    ],
)
def test_each_rank_takes_its_share_of_the_cores(machine, cores, variables, threads):
    machine(cores, **variables)
    assert thread_count() == threads


def test_lightnings_launcher_on_two_nodes_shares_each_nodes_cores(machine):
    machine(48, WORLD_SIZE=8, LOCAL_RANK=0)
    share_cores(Hardware(devices=4, nodes=2))
    assert thread_count() == 12


@pytest.mark.parametrize(("num_cuda", "chosen"), [(0, "cpu"), (1, "cuda")])
def test_apples_gpu_is_used_only_by_name(monkeypatch, num_cuda, chosen):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: num_cuda)
    assert lightning_arguments(Hardware())["accelerator"] == chosen
    assert lightning_arguments(Hardware(accelerator="mps"))["accelerator"] == "mps"


def slurm_task(tasks, rank=0, **more):
    place = {"SLURM_PROCID": rank, "SLURM_LOCALID": rank, "SLURM_NODEID": 0}
    return {"SLURM_JOB_NAME": "job", "SLURM_NTASKS": tasks, **place, **more}


@pytest.mark.parametrize(
    ("variables", "devices", "is_first", "are_started_by_slurm"),
    [
        (slurm_task(1), 2, True, False),
        (slurm_task(1, SLURM_NTASKS_PER_NODE=1), 2, True, False),
        (slurm_task(1, LOCAL_RANK=1), 2, False, False),  # the process that the one task has started
        (slurm_task(2, SLURM_NTASKS_PER_NODE=2), 2, True, True),
        (slurm_task(2, rank=1, SLURM_NTASKS_PER_NODE=2), 2, False, True),
        (slurm_task(4, rank=3), 1, True, False),  # each task is a run of its own
    ],
)
def test_a_slurm_job_gets_a_process_for_each_device(machine, variables, devices, is_first, are_started_by_slurm):
    machine(4, **variables)
    hardware = Hardware(accelerator="cpu", devices=devices)
    trainer = Trainer(**lightning_arguments(hardware), logger=False)
    assert trainer.world_size == devices
    assert is_first_rank(hardware) == trainer.is_global_zero == is_first
    if devices > 1:
        assert (type(trainer.strategy.cluster_environment).__name__ == "SLURMEnvironment") == are_started_by_slurm


@pytest.mark.parametrize(
    ("variables", "nodes"), [(slurm_task(3, SLURM_NTASKS_PER_NODE=3), 1), (slurm_task(2), 1), (slurm_task(1), 2)]
)
def test_slurm_tasks_that_are_not_the_devices_are_refused(machine, variables, nodes):
    machine(4, **variables)
    with pytest.raises(InputError, match=f"--nodes={nodes} --ntasks-per-node=2"):
        lightning_arguments(Hardware(accelerator="cpu", devices=2, nodes=nodes))


def test_one_slurm_task_shares_its_cores_among_its_processes(machine):
    machine(48, **slurm_task(1, SLURM_CPUS_PER_TASK=24))
    share_cores(Hardware(devices=2))
    assert thread_count() == 12
