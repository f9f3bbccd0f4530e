import json
import os

import pytest

from cloaf.datasets.crops import Sample
from cloaf.threads import thread_count
from cloaf.training.devices import share_cores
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


@pytest.fixture
def machine(monkeypatch):
    monkeypatch.setattr(os, "environ", {})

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
