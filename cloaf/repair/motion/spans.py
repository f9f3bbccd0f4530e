"""Which rows follow each other in time, and cutting them into pieces whose repairs are those of the whole."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

PIECE_FRAMES = 2000
"""A long file is repaired about this many rows at a time, so that an interrupted command can resume."""


def consecutive_spans(usable: NDArray[np.bool_], track_ids: NDArray | None, frame_ids: NDArray | None) -> list[NDArray]:
    """Return the usable rows' numbers in time order, split between people, at gaps in their frames and at other rows.

    A gap is a step longer than the person's usual one, so footage with every second frame dropped has none. Without
    `track_ids` (N,) there is one person, and without `frame_ids` (N,) a person's rows are their frames in order.
    """
    tracks = np.zeros(len(usable), int) if track_ids is None else np.asarray(track_ids)
    frames = np.zeros(len(usable), int) if frame_ids is None else np.asarray(frame_ids)
    order = np.lexsort((frames, tracks))
    track_starts = np.flatnonzero(tracks[order][1:] != tracks[order][:-1]) + 1

    spans = []
    for rows in np.split(order, track_starts):
        is_linked = usable[rows[1:]] & usable[rows[:-1]]
        if frame_ids is not None and len(rows) > 1:
            steps = np.diff(frames[rows].astype(np.int64))
            usual_step = np.percentile(steps, 50, method="lower")
            is_linked &= (steps > 0) & (steps <= usual_step)
        # An unusable row is linked to nothing, so it ends up alone, and is dropped.
        parts = np.split(rows, np.flatnonzero(~is_linked) + 1)
        spans += [part for part in parts if len(part) and usable[part[0]]]
    return spans


def pieces(spans: list[NDArray], clean: NDArray[np.bool_] | None) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield row numbers in time order, and a track number for each, about `PIECE_FRAMES` at a time.

    A span is cut only between two `clean` (N,) frames, across which nothing is carried. Without them it is never cut.
    """
    waiting: list[NDArray] = []
    num_waiting_rows = 0
    for span in spans:
        for part in _cut_span(span, clean):
            if waiting and num_waiting_rows + len(part) > PIECE_FRAMES:
                yield _as_tracks(waiting)
                waiting = []
                num_waiting_rows = 0
            waiting.append(part)
            num_waiting_rows += len(part)
    if waiting:
        yield _as_tracks(waiting)


def _cut_span(span: NDArray, clean: NDArray[np.bool_] | None) -> list[NDArray]:
    """Return a span's rows, cut at the first place that allows it in each block of `PIECE_FRAMES`."""
    if clean is None:
        return [span]
    allowed_cuts = 1 + np.flatnonzero(clean[span[:-1]] & clean[span[1:]])
    _, first_in_block = np.unique(allowed_cuts // PIECE_FRAMES, return_index=True)
    # The very first cut would only split off the span's beginning.
    return np.split(span, allowed_cuts[first_in_block[1:]])


def _as_tracks(parts: list[NDArray]) -> tuple[NDArray, NDArray]:
    """Return the rows of some parts one after another, and the number of each row's part."""
    part_numbers = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return np.concatenate(parts), part_numbers
