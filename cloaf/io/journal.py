"""Keeping the finished pieces of a long command, so that running it again goes on where it stopped."""

import logging
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

import cloaf
from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.cache import digest, file_facts
from cloaf.io.containers import read_container

log = logging.getLogger(__name__)


class Journal:
    """A hidden folder of finished pieces beside the output, which is removed once the `with` block has succeeded.

    Pieces count only for the same release and the same `inputs`: arrays, and anything with a full `repr`.
    """

    def __init__(self, output: Path, *inputs: Any) -> None:
        self.root = output.with_name(f".{output.stem[:100]}.progress")  # File systems limit a name's length.
        self.folder = self.root / digest(cloaf.__version__, *inputs)

    def __enter__(self) -> Self:
        if self.folder.is_dir():
            log.info("resuming from %s", self.root)
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            shutil.rmtree(self.root, ignore_errors=True)
        elif issubclass(error_type, KeyboardInterrupt) and self.folder.is_dir():
            log.info("run the same command again to resume")

    def piece(self, name: int | str, work: Callable[[], tuple[ArrayLike, ...]]) -> list[NDArray]:
        """Return the arrays that `work` gives, or that it gave under this name in an earlier run."""
        path = self.folder / f"{name}.npz"
        with suppress(InputError):  # A piece that is missing or damaged is done again.
            return list(read_container(path).values())
        arrays = [np.asarray(value) for value in work()]
        with atomic_path(path) as scratch:
            np.savez(scratch, *arrays)
        return arrays


def stamp(*paths: Path | None) -> list[tuple[str, int, int]]:
    """Return a journal's input that changes when one of the files does. Files that do not exist are left out."""
    return file_facts(path for path in paths if path and path.exists())
