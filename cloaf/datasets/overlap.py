"""Noticing that a run trains on what it is to be judged by."""

import logging
from pathlib import Path

from cloaf.body.model import Body
from cloaf.datasets.records import text_of
from cloaf.datasets.sources import People, Rendered, Source, open_source
from cloaf.errors import InputError
from cloaf.io.poses.motions import motion_files

log = logging.getLogger(__name__)


def _contents(source: Source, body: Body, people: People | None = None) -> set[object]:
    """A dataset's image files, or what its renders are made from."""
    if isinstance(source, Rendered):
        return {file.resolve() for file in motion_files(source.path)} if source.path else {source.seed}
    people = people or open_source(source, body)
    folder = Path(people.folder or "").resolve()
    return {folder / text_of(name) for name in people.records.image}


def warn_of_overlap(trained: list[tuple[Source, People]], held_out: dict[str, Source | None], body: Body) -> None:
    """`held_out` is by role. One that cannot be opened is no obstacle to training, and is passed over."""
    seen = set().union(*(_contents(source, body, people) for source, people in trained))
    for role, source in held_out.items():
        try:
            own = _contents(source, body) if source else set()
        except InputError:
            continue
        if shared := len(own & seen):
            log.warning(
                "data.train and data.%s overlap: %d of its %d %s are trained on, so its figures will flatter the "
                "model; choose separate splits",
                *(role, shared, len(own), "motions" if isinstance(source, Rendered) else "images"),
            )
