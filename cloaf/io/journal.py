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
from cloaf.io.cache import digest, file_stamps
from cloaf.io.containers import read_container

log = logging.getLogger(__name__)


def stamp(*paths: Path | None) -> str:
    """What tells that files have changed, without reading them."""
    return file_stamps(path for path in paths if path and path.exists())


class Journal:
    """A hidden folder beside the output, which goes once the block has succeeded.

    Pieces count only for the same release and the same `inputs`: arrays, and anything with a full `repr`.
    """

    def __init__(self, output: Path, *inputs: Any) -> None:
        self.root = output.with_name(f".{output.stem[:100]}.progress")
        self.folder = self.root / digest(cloaf.__version__, *inputs)

    def __enter__(self) -> Self:
        if self.folder.is_dir():
            log.info("resuming from %s", self.root)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            shutil.rmtree(self.root, ignore_errors=True)
        elif kind is KeyboardInterrupt and self.folder.is_dir():
            log.info("run the same command again to resume")

    def piece(self, name: int | str, work: Callable[[], tuple[ArrayLike, ...]]) -> list[NDArray]:
        """The arrays that `work` gives, or gave before."""
        path = self.folder / f"{name}.npz"
        with suppress(InputError):  # missing or damaged, so it is done again
            return list(read_container(path).values())
        arrays = [np.asarray(value) for value in work()]
        with atomic_path(path) as scratch:
            np.savez(scratch, *arrays)
        return arrays
