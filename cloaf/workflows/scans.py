"""Generating scans from a body model, and scoring a learned body against scans: `cloaf scans`."""

import logging
import shutil
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cloaf.errors import InputError
from cloaf.io.atomic import check_writable
from cloaf.io.bodies import FAMILIES, OPEN_SMPLX, load_body
from cloaf.io.outputs import locked_folder
from cloaf.occupancy.loading import family_of, load_by_name_or_path
from cloaf.scans.folders import Scans, read_people
from cloaf.scans.generated import write_subject
from cloaf.scans.layout import gender_of, subject_folders
from cloaf.scans.scoring import score_people

log = logging.getLogger(__name__)

MAX_CLOTHING_M = 0.1
NUM_RANDOM_BETAS = 10
MAX_RANDOM_BETA = 2.0
"""It is in standard deviations. A more extreme body may collide in every pose."""


def generate_scans(
    output: str | Path,
    *,
    motions: Path | None = None,
    subjects: int = 1,
    frames: int = 200,
    held_out: int = 20,
    clothing: float = 0.0,
    rgbd: bool = False,
    seed: int = 0,
    body: Path | None = None,
) -> list[Path]:
    """Write a folder of scans in X-Humans' layout for each subject that has none yet, and return all the folders.

    Args:
        motions: a folder with the folders train, val and test. By default the poses come from a shipped pose model.
        subjects: how many people. The first has the mean shape, and the others random ones.
        frames: the number of training scans of each person.
        held_out: the number of validation scans of each person, and of test scans.
        clothing: its thickness in metres.
        rgbd: whether to render a depth and a colour image of each scan too.
    """
    if clothing > MAX_CLOTHING_M:
        raise InputError(f"--clothing is {clothing}, which is too thick to be in metres; 2 cm is 0.02")
    body_model = load_body(body)
    split_sizes = {"train": frames, "val": held_out, "test": held_out}
    names = ["mean", *(f"shape{seed}_{number}" for number in range(1, subjects))]
    suffix = "_clothed" if clothing > 0 else ""
    folders = [Path(output, name + suffix) for name in names]
    check_writable(folders[0])

    with locked_folder(Path(output)):
        for number, folder in enumerate(folders):
            if folder.exists():
                log.info("%s: is there already, and is kept", folder)
                continue
            # Each subject has their own generator, so their scans do not depend on which others are written.
            rng = np.random.default_rng([seed, number])
            num_betas = min(NUM_RANDOM_BETAS, body_model.num_shapes)
            betas = rng.normal(size=num_betas).clip(-MAX_RANDOM_BETA, MAX_RANDOM_BETA)
            if number == 0:
                betas *= 0  # The first subject has the mean shape.

            # The folder gets its name only when it is complete, so an interrupted one is never kept.
            scratch = folder.with_name(f".{folder.name}.partial")
            shutil.rmtree(scratch, ignore_errors=True)
            write_subject(scratch, body_model, betas, split_sizes, rng, motions=motions, clothing=clothing, rgbd=rgbd)
            scratch.rename(folder)
    return folders


def score_scans(
    subjects: list[Path],
    model: str | Path,
    *,
    split: str = "test",
    every: int = 1,
    unit: Literal["m", "cm", "mm"] = "m",
    body: Path | None = None,
    hold_out: int | None = None,
) -> dict[str, Any]:
    """Return IoU, Chamfer distance and normal consistency, for the `learned` body and for the model's `bare` mesh.

    Args:
        subjects: folders that each hold one person's scans, or several such folders.
        model: the learned body, as a file of weights or the name of a shipped one.
        every: score only every n-th frame.
        unit: the scans'.
        hold_out: as `data.hold_out` in training. The split `test` is then the frames that training left out.
    """
    scans = Scans(subjects=subjects, unit=unit, every=every, hold_out=hold_out)
    first_folder = subject_folders(scans.subjects)[0]
    requested_body = load_body(body, gender=gender_of(first_folder), family=family_of(model))
    network = load_by_name_or_path(model, requested_body)

    # A network with fingers replaces the open body with its SMPL-X form, and the scans must be posed on that too.
    body_path = body if network.body is requested_body else OPEN_SMPLX
    people = read_people(scans, split, body_path, FAMILIES[network.body.num_joints])
    if not people:
        raise InputError(
            f"{subjects[0]}: has no {split} scans; choose another --split, or give --hold-out as in training"
        )
    return score_people(network, people) | {"subjects": len(people)}
