"""Dividing the rows of an evaluation among the processes of a distributed group, and joining their results.

The exact test and the repair run on the CPU, where each process may use only its own share of the cores.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import distributed

Item = TypeVar("Item")
Columns = dict[str, NDArray]
"""Arrays by name, which all have the same rows."""
Part = tuple[NDArray, Columns]
"""Some row numbers, and the results for them."""


class Process(NamedTuple):
    """This process's place among those that share the batches."""

    rank: int = 0
    world_size: int = 1

    @staticmethod
    def of_group() -> "Process":
        """Return the place in the distributed group, or that of a lone process if there is no group."""
        if distributed.is_available() and distributed.is_initialized():
            return Process(distributed.get_rank(), distributed.get_world_size())
        return Process()

    def gather(self, own_items: list[Item]) -> list[Item]:
        """Return the items of all processes, in the order of their ranks. All of them must call this."""
        if self.world_size == 1:
            return own_items
        by_process: list[Any] = [None] * self.world_size
        distributed.all_gather_object(by_process, own_items)
        return [item for items in by_process for item in items]


def own_rows(count: int, process: Process) -> NDArray[np.bool_]:
    """Return a mask (N,) of this process's rows. They are dealt in turn, since neighbouring frames cost alike."""
    return np.arange(count) % process.world_size == process.rank


def own_tracks(tracks: NDArray, costs: NDArray, process: Process) -> NDArray[np.bool_]:
    """Return a mask (N,) of the rows of this process's tracks, given each row's track and cost (N,).

    The costliest track goes first, and each goes to the process that has the least work so far.
    """
    _, track_of_row = np.unique(tracks, return_inverse=True)
    track_costs = np.bincount(track_of_row, weights=costs)
    loads = np.zeros(process.world_size)
    ranks = np.zeros(len(track_costs), np.int64)
    for track in np.argsort(-track_costs, kind="stable"):
        ranks[track] = loads.argmin()
        loads[ranks[track]] += track_costs[track]
    return ranks[track_of_row] == process.rank


def join_parts(parts: list[Part], process: Process) -> Columns:
    """Return the results of all processes, in the order of their rows. All of them must call this."""
    row_numbers, results = zip(*process.gather(parts), strict=True)
    order = np.argsort(np.concatenate(row_numbers))
    return {name: np.concatenate([result[name] for result in results])[order] for name in results[0]}
