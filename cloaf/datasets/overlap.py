"""Noticing that a run trains on what it is to be judged by."""

import logging
from collections.abc import Mapping
from pathlib import Path

from cloaf.body.model import Body
from cloaf.datasets.records import text_of
from cloaf.datasets.sources import People, Rendered, Source, open_source, sources_by_key
from cloaf.errors import InputError
from cloaf.poses.motions import motion_files

log = logging.getLogger(__name__)


def _contents(source: Source, body: Body, people: People | None = None) -> set[object]:
    """A dataset's image files, or what its renders are made from."""
    if isinstance(source, Rendered):
        return {file.resolve() for file in motion_files(source.path)} if source.path else {source.seed}
    people = people or open_source(source, body)
    folder = Path(people.folder or "").resolve()
    return {folder / text_of(name) for name in people.records.image}


def warn_of_overlap(
    trained: list[tuple[Source, People]],
    held_out: Mapping[str, Source | Mapping[str, Source | None] | None],
    body: Body,
) -> None:
    """Warn of each held-out set that shares images or motions with the training data.

    `held_out` has one set for each role, or several by name. One that cannot be opened is no obstacle to training.
    """
    trained_on = set().union(*(_contents(source, body, people) for source, people in trained))
    for key, source in sources_by_key(held_out).items():
        try:
            own = _contents(source, body)
        except InputError:
            continue
        if own & trained_on:
            log.warning(
                "data.train and data.%s overlap: %d of its %d %s are trained on, so its figures will flatter the "
                "model; choose separate splits",
                *(key, len(own & trained_on), len(own), "motions" if isinstance(source, Rendered) else "images"),
            )
