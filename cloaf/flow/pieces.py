"""Cutting a long repair into pieces whose results are those of the whole."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

PIECE_FRAMES = 2000


def pieces(spans: list[NDArray], clean: NDArray[np.bool_] | None) -> Iterator[tuple[NDArray, NDArray]]:
    """Rows in time order, and a track number for each, about `PIECE_FRAMES` at a time.

    A span is cut only between two `clean` frames, across which nothing is carried; without `clean` it is never cut.
    """
    waiting: list[NDArray] = []
    size = 0

    def take() -> tuple[NDArray, NDArray]:
        return np.concatenate(waiting), np.repeat(np.arange(len(waiting)), [len(part) for part in waiting])

    for span in spans:
        cuts = np.zeros(0, int) if clean is None else 1 + np.flatnonzero(clean[span[:-1]] & clean[span[1:]])
        for part in np.split(span, cuts[np.unique(cuts // PIECE_FRAMES, return_index=True)[1]][1:]):
            if waiting and size + len(part) > PIECE_FRAMES:
                yield take()
                waiting, size = [], 0
            waiting.append(part)
            size += len(part)
    if waiting:
        yield take()
