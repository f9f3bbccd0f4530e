"""The commands besides `train` that write a folder: one at a time, with nothing stale, and saving on a stop."""

import csv
import shutil
import signal
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from cloaf.errors import InputError
from cloaf.io.outputs import locked_folder
from cloaf.workflows import folders, samples

ROOT = Path(__file__).parents[2]
HOLD_SHARD = """
import sys
from pathlib import Path
from cloaf.io.outputs import locked_folder
with locked_folder(Path(sys.argv[1]), shard=(0, 2)):
    print("held", flush=True)
    sys.stdin.read()
"""
STOP_AMONG_WORKERS = """
import os, signal, sys, time
from cloaf.cli.main import main
from cloaf.workflows import folders

def process(job, path):
    if path.stem == "3":
        os.killpg(os.getpgid(0), signal.SIGTERM) if sys.argv[1] == "group" else os.kill(os.getppid(), signal.SIGTERM)
    if path.stem not in "01":
        time.sleep(600)
    return folders.FileResult({"frames": 1}, ())

folders._CheckJob.process = process
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture
def poses(clean, tmp_path):
    folder = tmp_path / "poses"
    folder.mkdir()
    for number in range(6):
        np.savez(folder / f"{number}.npz", poses=np.asarray(clean[: 2 + (number == 0)]), betas=np.zeros(10))
    return folder


def summarised(folder):
    with (folder / "summary.csv").open() as stream:
        return [row["file"] for row in csv.DictReader(stream)]


def test_shards_share_a_folder_and_nothing_else_does(poses, run, refused, tmp_path):
    output = tmp_path / "out"
    words = "check", poses, "-o", output
    command = [sys.executable, "-c", HOLD_SHARD, output]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        assert run(*words, "--shard", "1/2")[0] == 0
        assert "is in use" in refused(*words, "--shard", "2/2") and "is in use" in refused(*words)
        assert "is in use" in refused("samples", "-o", output) and "is in use" in refused("demo", "-o", output)
        assert "is in use" in refused("fix", poses / "0.npz", "-o", tmp_path / "one.npz", "--meshes", output)
        holder.kill()
    assert run(*words)[0] == 0
    assert sorted(path.name for path in output.iterdir()) == [".progress", "summary.csv"]


def test_a_lock_nests_in_its_thread_only_and_leaves_nothing(tmp_path):
    def lock():
        with locked_folder(tmp_path / "new/folder"):
            pass

    with locked_folder(tmp_path / "new/folder"), ThreadPoolExecutor(1) as pool:
        lock()
        assert isinstance(pool.submit(lock).exception(), InputError)
    assert not list(tmp_path.iterdir())


def test_a_stopped_folder_job_lists_what_it_finished_and_resumes(poses, run, monkeypatch, tmp_path):
    done = []
    process = folders._FixJob.process

    def stopping(job, path):
        done.append(path.stem)
        if len(done) == 3:
            signal.raise_signal(signal.SIGTERM)
        return process(job, path)

    monkeypatch.setattr(folders._FixJob, "process", stopping)
    words = "fix", poses, "-o", tmp_path / "out", "--threads", 1
    assert run(*words)[0] == 143 and summarised(tmp_path / "out") == ["0.npz", "1.npz"]
    assert run(*words)[0] == 0 and "".join(done) == "0122345"


@pytest.mark.skipif(sys.platform != "linux", reason="the workers are processes only on Linux")
@pytest.mark.parametrize("target", ["group", "parent"])
def test_workers_drop_their_files_on_sigterm(target, poses, tmp_path):
    words = "check", poses, "-o", tmp_path / "out", "--threads", "2"
    command = [sys.executable, "-c", STOP_AMONG_WORKERS, target, *words]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, start_new_session=True, timeout=300)
    assert result.returncode == 143 and "Traceback" not in result.stderr, result.stderr
    assert summarised(tmp_path / "out") == ["0.npz", "1.npz"]


def test_going_back_to_earlier_settings_repairs_again(poses, run, tmp_path):
    def repaired(*flags):
        assert run("fix", poses, "-o", tmp_path / "out", "--shard", "0/6", *flags)[0] in (0, 1)
        return np.load(tmp_path / "out/0.npz")["poses"]

    plain = repaired()
    assert not np.array_equal(repaired("--smooth", 1), plain)
    np.testing.assert_array_equal(repaired(), plain)


def test_an_earlier_runs_meshes_go_and_the_users_stay(poses, run, tmp_path):
    meshes = tmp_path / "meshes"
    words = "-o", tmp_path / "out.npz", "--meshes", meshes
    assert run("fix", poses / "0.npz", *words, "--mesh-format", "ply")[0] == 0
    shutil.copy(meshes / "000000.ply", meshes / "favourite.ply")
    (meshes / "000007.obj").write_text("v 0 0 0\n")
    assert run("fix", poses / "0.npz", *words)[0] == 0
    assert "such as 000007.obj" in run("fix", poses / "1.npz", *words)[2]
    assert sorted(path.name for path in meshes.iterdir()) == ["000000.obj", "000001.obj", "000007.obj", "favourite.ply"]


def test_stopped_samples_leave_nothing_in_the_way(run, monkeypatch, tmp_path):
    monkeypatch.setattr(samples, "_write_smpl", lambda folder, body: folder.mkdir(parents=True))
    monkeypatch.setattr(samples, "_write_photos", lambda *_: signal.raise_signal(signal.SIGTERM))
    (tmp_path / samples.STAGING / "smpl").mkdir(parents=True)  # A run that was killed has left this.
    assert run("samples", "-o", tmp_path)[0] == 143
    assert not list(tmp_path.iterdir())


def test_a_pose_file_that_memory_cannot_hold_is_not_blamed(poses, refused, monkeypatch):
    monkeypatch.setattr(zipfile.ZipFile, "open", Mock(side_effect=MemoryError))
    assert "0.npz: does not fit in memory" in refused("info", poses / "0.npz")
