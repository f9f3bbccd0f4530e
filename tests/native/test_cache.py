"""The cache of machine code and tables: read-only, damaged, and shared by processes, users and processors."""

import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

from cloaf.collision.topology import edge_graph, within_distance
from cloaf.datasets.cache import cached_index
from cloaf.datasets.records import Records
from cloaf.io.bodies import OPEN_BODY
from cloaf.io.cache import cached_tables
from cloaf.native import ahead, cache, noalloc_kernel
from cloaf.native.signatures import signature_of
from tests.native import toy
from tests.skips import skip_without

ROOT = Path(__file__).parents[2]
SIGNATURES = [signature_of(kernel, (numba.typeof(toy.WEIGHTS),)) for kernel in (toy.first_weight, toy.doubled)]
BOTH = ["doubled", "first_weight"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, with the user's own cache folder at `home/cloaf` beside it."""
    monkeypatch.setenv("CLOAF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return tmp_path / "cache"


@pytest.fixture
def toy_list(tmp_path, monkeypatch):
    path = tmp_path / "kernels.json"
    path.write_text(json.dumps({"version": 1, "first_run": SIGNATURES[:1], "later": SIGNATURES[1:]}))
    monkeypatch.setattr("cloaf.native.signatures.LIST_PATH", path)
    monkeypatch.syspath_prepend(ROOT)


def start(*prefix, before=""):
    command = [*prefix, sys.executable, "-c", f"{before}\nfrom tests.native import toy\ntoy.report()"]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE)


def compiled_by(process):
    result, compiled = json.loads(process.communicate()[0])
    assert (process.returncode, result) == (0, 42)
    return compiled


def compiles_here():
    """Call a kernel as a new process would, and give whether it had to be compiled."""
    with event.install_recorder("numba:compile") as recorder:
        assert noalloc_kernel(toy.first_weight.py_func)(toy.WEIGHTS) == 21
    return bool(recorder.buffer)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_processes_that_start_together_compile_each_kernel_once(folder):
    processes = [start(), start()]
    assert sorted(name for process in processes for name in compiled_by(process)) == BOTH

    # Compiled again, the callee gets another symbol than the one that its caller's stored code holds.
    next(folder.glob("kernels/first_weight*.code")).unlink()
    other_numbering = "from numba.core.bytecode import FunctionIdentity as F; [next(F._unique_ids) for _ in range(50)]"
    assert "doubled" not in compiled_by(start(before=other_numbering))


def test_a_stuck_process_is_not_waited_for_without_end(folder):
    with cache.turn_to_compile(SIGNATURES[0]) as has_turn:
        assert has_turn
        assert cache.is_being_compiled(SIGNATURES[0])
        with cache.turn_to_compile(SIGNATURES[0], patience_s=0.01) as has_turn_too:
            assert not has_turn_too
    assert not cache.is_being_compiled(SIGNATURES[0])


def test_damaged_code_is_compiled_again(folder):
    assert compiles_here()
    assert not compiles_here()
    (path,) = folder.glob("kernels/*.code")
    whole = path.read_bytes()
    for damaged in (b"", whole[:-1], whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]):
        path.write_bytes(damaged)
        assert compiles_here()
    assert not compiles_here()


@pytest.mark.skipif(sys.platform != "linux", reason="it sets the user's cache folder as on Linux")
def test_a_read_only_cache_is_read_and_what_it_lacks_goes_to_the_users_own(folder):
    as_user = []
    if os.geteuid() == 0:  # Root may write anywhere, unless it gives that up.
        if not shutil.which("setpriv"):
            skip_without("setpriv is not installed")
        as_user = ["setpriv", "--bounding-set", "-dac_override"]
    compiles_here()
    cached_tables(["old"], lambda: [np.arange(3)])
    before = contents(folder)
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o555)

    # Without a function to build it, a table must be found.
    tables = """
from cloaf.io.cache import cached_tables
cached_tables(["old"], None)
cached_tables(["new"], lambda: [[1]])
cached_tables(["new"], None)
"""
    assert compiled_by(start(*as_user, before=tables)) == ["doubled"]
    assert compiled_by(start(*as_user, before=tables)) == []
    assert contents(folder) == before
    own_files = {path.suffix for path in contents(folder.parent / "home")}
    assert {".code", ".npz"} <= own_files


@pytest.mark.skipif(sys.platform != "linux", reason="it sets the user's cache folder as on Linux")
def test_a_read_only_cache_serves_its_datasets_and_lets_others_be_indexed(folder, monkeypatch):
    def build():
        return Records.of(["a.jpg"], [[5, 5, 10]]), []

    monkeypatch.setattr("cloaf.datasets.cache.cache_dir", lambda: folder)
    _, old_path = cached_index("old", "stamp", build)
    monkeypatch.setattr("cloaf.paths.is_writable", lambda _: False)
    assert cached_index("old", "stamp", None)[1] == old_path
    _, new_path = cached_index("old", "newer stamp", build)
    assert new_path.is_relative_to(folder.parent / "home")
    assert cached_index("old", "newer stamp", None)[1] == new_path


def test_with_nowhere_to_write_everything_still_runs(folder, toy_list, refused):
    folder.write_text("a file")
    (folder.parent / "home").write_text("a file")
    with ahead.compiling_first_run():
        assert compiles_here()
    assert cached_tables(["key"], lambda: [np.arange(3)])[0].tolist() == [0, 1, 2]
    assert "CLOAF_CACHE" in refused("cache")


def test_a_shared_cache_stays_open_to_others_whatever_the_umask(folder):
    folder.mkdir()
    folder.chmod(0o1777)
    previous = os.umask(0o077)
    try:
        compiles_here()
        cached_tables(["key"], lambda: [np.arange(3)])
    finally:
        os.umask(previous)
    modes = {path.suffix: stat.S_IMODE(path.stat().st_mode) for path in folder.rglob("*") if path.suffix != ".lock"}
    assert modes == {"": 0o1777, ".code": 0o644, ".npz": 0o644}


def test_code_for_another_processor_is_kept_but_never_run(folder, monkeypatch):
    assert compiles_here()
    with monkeypatch.context() as other_node:
        other_node.setattr(cache, "host_cpu", lambda: cache.Cpu("other", "+sse2"))
        assert compiles_here()
        assert not compiles_here()
    assert not compiles_here()
    assert len(list(folder.glob("kernels/*.code"))) == 2


def test_the_command_fills_a_cache_that_serves_other_processors(tmp_path, request, monkeypatch, run, refused):
    # The real kernels are loaded now, from the usual cache, so that only the toys are compiled.
    np.savez(tmp_path / "pose.npz", poses=np.zeros((1, 72)))
    models = tmp_path / "models"
    models.mkdir()
    with np.load(OPEN_BODY) as file:
        np.savez(models / "SMPL_FEMALE.npz", **file)
    run("check", tmp_path / "pose.npz", "--threads", 1)
    within_distance(edge_graph(np.eye(3), np.array([[0, 1, 2]])), 1)
    folder = request.getfixturevalue("folder")
    request.getfixturevalue("toy_list")

    assert "no such file" in refused("cache", "--body", tmp_path / "absent")
    assert not folder.exists()
    code, out, _ = run("cache", "--body", models)
    assert code == 0
    assert "SMPL_FEMALE.npz" in out

    tables = contents(folder / "tables")
    shutil.copy(models / "SMPL_FEMALE.npz", tmp_path / "moved.npz")
    assert run("check", tmp_path / "pose.npz", "--body", tmp_path / "moved.npz", "--threads", 1)[0] == 0
    assert tables
    assert contents(folder / "tables") == tables
    assert not compiles_here()

    if len(cache.usable_cpus()) == 2:
        features = cache.portable_cpu().features
        monkeypatch.setattr(cache, "host_cpu", lambda: cache.Cpu("newer", f"{features},+more"))
        assert not compiles_here()
        monkeypatch.setattr(cache, "host_cpu", lambda: cache.Cpu("older", features.replace("+", "-", 1)))
        assert compiles_here()


def test_a_stale_list_fails_no_run(folder, monkeypatch):
    monkeypatch.setattr(ahead, "listed_signatures", lambda **_: [SIGNATURES[0]._replace(function="search")])
    with ahead.compiling_first_run():
        assert compiles_here()


def test_a_second_process_compiles_for_the_first_run_and_ends_with_it(folder, toy_list, monkeypatch):
    workers = []

    class Recorded(subprocess.Popen):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            workers.append(self)

    monkeypatch.setattr(subprocess, "Popen", Recorded)
    with pytest.raises(KeyboardInterrupt), ahead.compiling_first_run():
        raise KeyboardInterrupt
    assert workers[0].returncode not in (None, 0)

    with ahead.compiling_first_run():
        workers[1].wait()
        assert not compiles_here()
    with ahead.compiling_first_run():
        assert len(workers) == 2
