"""Which rows follow each other in time, and cutting them into pieces whose repairs are those of the whole."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

PIECE_FRAMES = 2000


def stretches(usable: NDArray[np.bool_], track_ids: NDArray | None, frame_ids: NDArray | None) -> list[NDArray]:
    """Row indices in time order, split between people, at gaps in their frames, and at unusable rows.

    A gap is a step longer than the person's usual one, so footage with every second frame dropped has none.
    """
    count = len(usable)
    tracks = np.zeros(count, int) if track_ids is None else np.asarray(track_ids)
    frames = np.zeros(count, int) if frame_ids is None else np.asarray(frame_ids)
    order, result = np.lexsort((frames, tracks)), []
    for rows in np.split(order, np.flatnonzero(tracks[order][1:] != tracks[order][:-1]) + 1):
        steps = np.ones(max(len(rows) - 1, 0)) if frame_ids is None else np.diff(frames[rows].astype(np.int64))
        usual = np.percentile(steps, 50, method="lower") if len(steps) else 1
        joined = (steps > 0) & (steps <= usual) & usable[rows[1:]] & usable[rows[:-1]]
        result += [span for span in np.split(rows, np.flatnonzero(~joined) + 1) if len(span) and usable[span[0]]]
    return result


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
