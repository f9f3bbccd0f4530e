"""Python processes that do not wait for torch and Lightning to import, which takes longer than most of their work.

Each is forked from one server that has imported them and done nothing else. So it is as fresh as a new interpreter, and
lacks the checks that the tests put round every function.
"""

import multiprocessing
import os
import runpy
import sys
from contextlib import contextmanager
from pathlib import Path

import torch

ROOT = Path(__file__).parents[2]
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["cloaf.workflows.training", "torch._dynamo", "torch.utils.tensorboard"])


def _run_as_main(module, words, stdout, environment, with_stderr):
    os.setsid()  # It leads a process group of its own, as a scheduler's job does.
    os.environ.update(environment, OWN_PROCESS_GROUP=str(os.getpid()))
    multiprocessing.set_start_method("fork", force=True)  # Its data loaders would start a server of their own.
    if with_stderr:
        os.dup2(stdout.fileno(), 2)
        sys.stderr = os.fdopen(2, "w", buffering=1, closefd=False)
    os.dup2(stdout.fileno(), 1)
    sys.stdout = os.fdopen(1, "w", closefd=False)  # The old object still takes it for a file that can seek.
    os.chdir(ROOT)
    os.environ["OMP_NUM_THREADS"] = "1"  # This reaches the processes that Lightning launches.
    torch.set_num_threads(1)
    sys.argv[1:] = words
    runpy.run_module(module, run_name="__main__", alter_sys=True)


@contextmanager
def started(module, *words, environment=None, with_stderr=False):
    """Start `python -m MODULE WORDS`, and give the process and its standard output. It is killed on leaving."""
    reader, writer = _CONTEXT.Pipe(duplex=False)
    environment = {name: str(value) for name, value in (environment or {}).items()}
    arguments = (module, [str(word) for word in words], writer, environment, with_stderr)
    process = _CONTEXT.Process(target=_run_as_main, args=arguments)
    with writer:
        process.start()
    try:
        with reader, os.fdopen(reader.fileno(), closefd=False) as stdout:
            yield process, stdout
    finally:
        process.kill()
        process.join()


def output_of(module, *words):
    """Run `python -m MODULE WORDS`, which must succeed, and return what it and its own children print."""
    with started(module, *words) as (process, stdout):
        text = stdout.read()
        process.join()
    assert process.exitcode == 0
    return text
