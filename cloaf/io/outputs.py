"""Looking after an output folder: one command writes to it at a time, and earlier results are kept."""

import errno
import itertools
import logging
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cloaf.errors import InputError
from cloaf.io.atomic import check_writable

log = logging.getLogger(__name__)

LOCK_NAME = ".cloaf.lock"
LOCKED_BYTES = 1 << 30
"""The lock covers this range of an empty file. Each shard of a job takes its own part of the range."""
_holders: dict[Path, int] = {}
"""The thread that holds each folder of this process. The system's locks only tell processes apart."""


@contextmanager
def locked_folder(folder: Path, shard: tuple[int, int] = (0, 1)) -> Iterator[None]:
    """Make a folder and hold it for the block, or raise an InputError if another command holds it.

    The system frees the lock when its process ends, however that happens, and forked workers do not inherit it.

    Args:
        shard: (I, N), with I below N. The N shards of one job may hold the folder together.
    """
    place = folder.resolve()
    thread = threading.get_ident()
    if _holders.get(place) == thread:
        yield
        return
    if _holders.setdefault(place, thread) != thread:
        raise _in_use(folder)

    new_folders = []
    try:
        check_writable(folder / LOCK_NAME)
        new_folders = [path for path in (place, *place.parents) if not path.exists()]
        with _lock_file(folder, shard):
            yield
    finally:
        del _holders[place]
        with suppress(OSError):  # Only those go that are still empty, as after a refusal.
            for path in new_folders:
                path.rmdir()


def set_aside(folder: Path, names: Iterable[str]) -> Path | None:
    """Move a folder's entries into `earlier/1`, or the next free number. Return that, or None if none of them exist."""
    present = [name for name in names if (folder / name).exists()]
    if not present:
        return None
    candidates = (folder / "earlier" / str(number) for number in itertools.count(1))
    target = next(path for path in candidates if not path.exists())
    for name in present:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).rename(target / name)
    return target


@contextmanager
def _lock_file(folder: Path, shard: tuple[int, int]) -> Iterator[None]:
    """Hold a shard's part of the folder's lock file. The last holder to leave removes the file."""
    path = folder.resolve() / LOCK_NAME
    index, num_shards = shard
    length = max(1, LOCKED_BYTES // num_shards)
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as stream:
            descriptor = stream.fileno()
            if not _try_lock(descriptor, index * length, length):
                raise _in_use(folder)
            if not _is_still_at(descriptor, path):  # Its last holder removed it just after it was opened here.
                continue
            try:
                yield
            finally:
                with suppress(OSError):
                    if _try_lock(descriptor, 0, LOCKED_BYTES):
                        path.unlink()
            return


def _try_lock(descriptor: int, start: int, length: int) -> bool:
    """Lock a range of a file's bytes, and return False if another process holds any of them."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, start, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, length)
        else:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, length, start)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            return False
        # Some clusters mount their file systems without locks, and must still be usable.
        log.debug("the output folder cannot be locked (%s)", error)
    return True


def _is_still_at(descriptor: int, path: Path) -> bool:
    """Return whether an open file is the one that a path names now."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _in_use(folder: Path) -> InputError:
    return InputError(
        f"{folder}: is in use by another cloaf command that is still running; wait for it, or choose another output"
    )
