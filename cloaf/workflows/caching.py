"""Filling the cache ahead of the first run, as the build of a container image should: `cloaf cache`."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cloaf.collision import CREASE_M
from cloaf.collision.counts import examine
from cloaf.collision.rows import checked_rows
from cloaf.errors import InputError
from cloaf.io.bodies import FAMILIES, chosen_path, find_model, read_body
from cloaf.native.ahead import compile_all
from cloaf.native.cache import host_cpu, portable_cpu, read_code
from cloaf.native.signatures import listed_signatures
from cloaf.paths import cache_dir, is_writable
from cloaf.poses.options import GENDERS

REMEDY = "set CLOAF_CACHE to a writable folder with free space"


class FilledCache(NamedTuple):
    """What a cache has been filled for."""

    folder: Path
    cpus: tuple[str, ...]
    """LLVM's names of the processors that it has machine code for."""
    bodies: tuple[str, ...]
    """The names of the bodies that it has tables for."""


def fill_cache(bodies: Sequence[str | Path] = (), *, crease: float = CREASE_M, portable: bool = True) -> FilledCache:
    """Compile all kernels and build the bodies' tables in the cache, which is `CLOAF_CACHE` or the user's.

    Args:
        bodies: model files, folders or `open-smplx`, as for `cloaf.load_body`. A folder stands for all its models.
            By default it is what `CLOAF_BODY` names, or else the open body.
        crease: the crease distance in metres that the tables are for.
        portable: also compile for any processor of this architecture (on x86-64, any with AVX2), so that the cache
            serves on other machines than this one.
    """
    folder = cache_dir()
    if not (is_writable(folder / "kernels") and is_writable(folder / "tables")):
        raise InputError(f"{folder}: the cache cannot be written; {REMEDY}")
    paths: list[str | Path | None] = [bodies] if isinstance(bodies, str | Path) else list(bodies)
    files = [file for path in paths or [None] for file in _model_files(path)]
    # They are read first, so that a wrong path is reported before the long work.
    models = [read_body(file) for file in dict.fromkeys(files)]

    cpus = [host_cpu()]
    common_cpu = portable_cpu()
    if portable and common_cpu is not None and common_cpu not in cpus:
        cpus.append(common_cpu)
    compile_all(cpus)
    # A first run goes on when it cannot write, but the build of an image must not.
    if not all(read_code(signature, [cpu]) for signature, cpu in product(listed_signatures(), cpus)):
        raise InputError(f"{folder}: the compiled code could not be stored; {REMEDY}")

    for model in models:
        # Testing one pose, with its creases, builds every table that is kept.
        at_rest = checked_rows(model, None, np.zeros((1, 3 * model.num_joints)), None, None, None)
        examine(at_rest, crease=crease, creases=True)
    return FilledCache(folder, tuple(cpu.name for cpu in cpus), tuple(model.name for model in models))


def _model_files(path: str | Path | None) -> list[Path | None]:
    """Return the models of every family and gender in a folder, or else the one body that a path names."""
    chosen = chosen_path(path)
    files: list[Path | None] = []
    if chosen is not None and chosen.is_dir():
        for family, gender in product(FAMILIES.values(), GENDERS):
            with suppress(InputError):  # Few users download them all.
                files.append(find_model(chosen, gender, family))
    # Reading a folder that has no model at all says what was looked for.
    return files or [chosen]
