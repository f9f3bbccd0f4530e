"""Importing torch and its companions quickly, for a command whose work takes no longer than those imports."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import SimpleNamespace

QUIET_THREADS = {"OMP_WAIT_POLICY": "PASSIVE", "OPENBLAS_NUM_THREADS": "1"}
"""Idle threads of these libraries spin by default, and so take the cores from other threads and other runs."""


@contextmanager
def quick_imports() -> Iterator[None]:
    """Run a block of imports with less work than usual. In a program that has torch already, nothing is changed."""
    if "torch" in sys.modules:
        yield
        return
    for name, value in QUIET_THREADS.items():
        os.environ.setdefault(name, value)

    # Imports make a million objects that live for ever. Each collection would visit them all.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def import_torch_and_roma() -> None:
    """Import both, but not torch's compiler, which takes a second.

    RoMa's later releases load it only to decorate two functions. Torch has a twin of that decorator for its own use,
    which loads the compiler when the function is first called.
    """
    torch = import_module("torch")
    namespace = vars(torch)
    if "_dynamo" in namespace or "_disable_dynamo" not in namespace:
        return
    namespace["_dynamo"] = SimpleNamespace(disable=namespace["_disable_dynamo"])
    try:
        import_module("roma")
    except AttributeError:
        pass  # This release needs more of the compiler, and gets it when it is next imported.
    finally:
        if isinstance(namespace["_dynamo"], SimpleNamespace):
            del namespace["_dynamo"]
