"""The files that keep the kernels' machine code, one for each signature and CPU.

A file's name is a hash of all that its code depends on, and it is written whole. So any number of processes, users,
installations and nodes can share a folder. numba's own cache cannot be shared so: its files are numbered through an
index, which two nodes can write at once, and it is not read from a read-only folder.
"""

import hashlib
import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
from numba.core.registry import cpu_target

from cloaf.native.signatures import Signature
from cloaf.native.sources import source_hash
from cloaf.paths import cache_dir, cache_places, make_cache_folder, write_to_cache

FORMAT = b"cloaf kernel 1\n"
"""A file is this line, the SHA-256 of its content, and the content."""
PATIENCE_S = 60.0
"""A process that has been compiling a kernel for longer is taken to be stuck, and is not waited for."""

_CONFIG: Any = numba.config  # Its attributes are made at run time, from the environment.


class Cpu(NamedTuple):
    """A processor to compile for, in LLVM's words."""

    name: str
    features: str


X86_64_V3 = Cpu("x86-64-v3", "+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave")
"""What Intel's processors since Haswell and AMD's since Zen have in common."""
GENERIC_ARM = Cpu("generic", "+neon")


def host_cpu() -> Cpu:
    """Return the processor that this process compiles for: its own, unless `NUMBA_CPU_NAME` names another."""
    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    return Cpu(name, features)


def portable_cpu() -> Cpu | None:
    """Return the processor whose code runs on nearly every machine of this architecture, if there is one."""
    architecture = _platform().partition("-")[0]
    return {"x86_64": X86_64_V3, "aarch64": GENERIC_ARM, "arm64": GENERIC_ARM}.get(architecture)


def usable_cpus() -> list[Cpu]:
    """Return the processors whose code runs here, the best first. One that `NUMBA_CPU_NAME` names stands alone."""
    host = host_cpu()
    portable = portable_cpu()
    if portable is None or _CONFIG.CPU_NAME:
        return [host]
    has_its_features = set(portable.features.split(",")) <= set(host.features.split(","))
    return [host, portable] if has_its_features else [host]


def read_code(signature: Signature, cpus: list[Cpu]) -> bytes | None:
    """Return a kernel's code for the first of these processors that has an undamaged file, or else None."""
    for cpu in cpus:
        for path in _places(signature, cpu):
            with suppress(OSError):
                stored = path.read_bytes()
                content = stored[len(_header(b"")) :]
                if stored.startswith(_header(content)):
                    return content
    return None


def write_code(signature: Signature, content: bytes) -> None:
    """Keep a kernel's code, which was compiled in this process."""
    write_to_cache(_places(signature, host_cpu())[0], _header(content) + content)


def writable_folder() -> Path:
    """Return the folder that new code would be written to."""
    return cache_places(cache_dir() / "kernels" / "any")[0].parent


@contextmanager
def turn_to_compile(signature: Signature, patience_s: float = PATIENCE_S) -> Iterator[bool]:
    """Wait until no other process is compiling a kernel, keep the others waiting, and yield whether the turn came.

    This only saves work. Where files cannot be locked, it is everyone's turn, and the last to write wins.
    """
    from filelock import FileLock, Timeout  # It is slow to import, and most runs compile nothing.

    lock_path = _places(signature, host_cpu())[0].with_suffix(".lock")
    has_turn = True
    with ExitStack() as stack:
        try:
            make_cache_folder(lock_path.parent)
            lock = FileLock(lock_path, mode=lock_path.parent.stat().st_mode & 0o666)
            stack.enter_context(lock.acquire(timeout=patience_s))
        except Timeout:
            has_turn = False
        except (OSError, NotImplementedError):
            pass
        yield has_turn


def is_being_compiled(signature: Signature) -> bool:
    """Return whether another process has its turn to compile a kernel."""
    with turn_to_compile(signature, patience_s=0) as has_turn:
        return not has_turn


def _places(signature: Signature, cpu: Cpu) -> list[Path]:
    """Return the paths at which a kernel's code may be. It is written to the first."""
    versions = [sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__.split(".")[0]]
    switches = [int(_CONFIG.OPT), _CONFIG.BOUNDSCHECK]
    identity = json.dumps([signature, source_hash(signature.module), versions, switches, _platform(), cpu])
    key = hashlib.sha256(identity.encode()).hexdigest()[:24]
    return cache_places(cache_dir() / "kernels" / f"{signature.function.strip('_')}-{key}.code")


def _platform() -> str:
    """Return LLVM's name for the architecture and the operating system, such as `x86_64-unknown-linux-gnu`."""
    return cpu_target.target_context.codegen().magic_tuple()[0]


def _header(content: bytes) -> bytes:
    return FORMAT + hashlib.sha256(content).digest()
