"""Keeping the result that a folder already holds, when another evaluation is written there."""

import logging
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cloaf.errors import InputError
from cloaf.io.atomic import atomic_path
from cloaf.io.outputs import set_aside
from cloaf.io.text import read_json

log = logging.getLogger(__name__)

PREDICTION_FILES = ("per_person.npz", "per_person_repaired.npz")
OUTCOME_FILES = ("metrics.json", "collisions.png", *PREDICTION_FILES)
COMPARISON_FILES = ("comparison.json", "report.html")


def keep_earlier_result(
    folder: Path, set_names: Iterable[str] = (), inputs: Iterable[Path] = (), compares: bool = False
) -> None:
    """Move a folder's earlier result into `earlier/1`, or the next number that is free.

    Args:
        set_names: the named test sets, whose own folders are about to be written.
        inputs: the files that were scored. They also stay where they are, since the user may name them again.
        compares: whether a comparison is about to be written.
    """
    names = [str(Path(name, file)) for name in ("", *set_names) for file in OUTCOME_FILES]
    is_run_folder = (folder / "config.yaml").exists()  # There a comparison is the training's, and no evaluation's.
    if compares or not is_run_folder:
        names += _comparison_files(folder)
    if compares:
        names += COMPARISON_FILES
    names = [name for name in dict.fromkeys(names) if (folder / name).is_file()]

    staying = {path.resolve() for path in inputs}
    for path in list(staying):
        if path.name in PREDICTION_FILES:  # The repaired poses belong with those that they came from.
            staying |= {path.with_name(name) for name in PREDICTION_FILES}
    staying_names = [name for name in names if (folder / name).resolve() in staying]

    place = set_aside(folder, names)
    if place is None:
        return
    for name in staying_names:
        with atomic_path(folder / name) as scratch:
            shutil.copyfile(place / name, scratch)
    log.info("the earlier result in %s is now in %s", folder, place)


def _comparison_files(folder: Path) -> list[str]:
    """Return the files of the comparison in a folder, or none if it holds no comparison.json that cloaf wrote."""
    with suppress(InputError, KeyError, TypeError):
        keys = [Path(key).name for key in read_json(folder / "comparison.json")["sets"]]
        return [*COMPARISON_FILES, *(f"{role}/{key}.npz" for role in ("before", "after") for key in keys)]
    return []
