"""Compiling kernels into the cache before they are called, in other processes.

numba compiles under one lock, and mostly in Python, so only another process can use a second core. This module is
also that process's program, which reads the signatures to compile from its standard input.
"""

import gc
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

from numba.core import event

from cloaf.native.cache import Cpu, is_being_compiled, read_code, usable_cpus, writable_folder
from cloaf.native.signatures import Signature, listed_signatures
from cloaf.paths import is_writable


@contextmanager
def compiling_first_run() -> Iterator[None]:
    """While the block runs, let a second process compile what `check` and `fix` need and the cache lacks.

    That process begins with the kernel that is needed last, and never outlives the block. If it fails, this one
    compiles them all, as it does without it.
    """
    cpus = usable_cpus()
    missing = [each for each in listed_signatures(first_run_only=True) if read_code(each, cpus) is None]
    with ExitStack() as stack:
        worker = None
        if missing and is_writable(writable_folder()):
            with suppress(OSError):  # There may be a limit on the number of processes.
                worker = stack.enter_context(_worker(missing[::-1], variables={}))
        if worker is None:
            yield
            return
        with event.install_listener("numba:compile", _SearchFirst(missing)):
            yield
        with _despite_a_stale_list():
            _compile_missing(missing)
        worker.communicate()


class _SearchFirst(event.Listener):
    """A listener that has the search compiled before any other kernel, once the input has proved good enough to run.

    The other process is at the descent, which is the longest job, and cannot finish it without the search.
    """

    def __init__(self, missing: list[Signature]) -> None:
        self.searches = [signature for signature in missing if signature.function == "search"]

    def on_start(self, compilation: Any) -> None:
        """Compile the search, unless that is under way."""
        while self.searches:
            signature = self.searches.pop()
            if not is_being_compiled(signature):
                with _despite_a_stale_list():
                    _compile_if_missing(signature)

    def on_end(self, compilation: Any) -> None:
        """Do nothing. numba requires this method."""


def _despite_a_stale_list() -> AbstractContextManager[None]:
    """Ignore a failure to compile for listed types. A fault in the kernel itself shows again when it is called."""
    return suppress(Exception)


def compile_all(cpus: list[Cpu]) -> None:
    """Compile every listed kernel that the cache lacks for these processors, in a process for each."""
    with ExitStack() as stack:
        workers = []
        for cpu in cpus:
            target = {"NUMBA_CPU_NAME": cpu.name, "NUMBA_CPU_FEATURES": cpu.features}
            workers.append(stack.enter_context(_worker(listed_signatures(), target)))
        for cpu, worker in zip(cpus, workers, strict=True):
            _, messages = worker.communicate()
            if worker.returncode:
                raise RuntimeError(f"compiling for {cpu.name} ended with code {worker.returncode}:\n{messages}")


@contextmanager
def _worker(signatures: list[Signature], variables: dict[str, str]) -> Iterator[subprocess.Popen[str]]:
    """Start this module as a program, with these further environment variables, and end it with the block."""
    # It must import the same cloaf as this process did, and nothing from the working directory besides.
    command = [sys.executable, "-P", "-m", __name__]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path)), **variables}
    with tempfile.TemporaryFile("w+") as job:
        json.dump(signatures, job)
        job.seek(0)
        worker = subprocess.Popen(
            command, env=environment, stdin=job, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, errors="replace"
        )
    with worker:
        try:
            yield worker
        finally:
            worker.kill()


def _compile_missing(signatures: list[Signature]) -> None:
    """Compile the kernels that the cache lacks. Those that another process is at are left until the end."""
    postponed = []
    for signature in signatures:
        if is_being_compiled(signature):
            postponed.append(signature)
        else:
            _compile_if_missing(signature)
    for signature in postponed:
        _compile_if_missing(signature)


def _compile_if_missing(signature: Signature) -> None:
    if read_code(signature, usable_cpus()) is None:
        signature.kernel().compile(signature.argument_types())


if __name__ == "__main__":
    gc.disable()
    _compile_missing([Signature(*row) for row in json.load(sys.stdin)])
    os._exit(0)  # The files are written, and a command may be waiting. Freeing the compiler's objects is slow.
