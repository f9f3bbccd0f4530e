"""Generating scans, scoring a learned body against scans, and registering a capture."""

import logging
import shutil
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.io.atomic import check_writable
from cloaf.io.bodies import FAMILIES, OPEN_SMPLX, chosen_path, load_body
from cloaf.io.journal import Journal
from cloaf.occupancy.loading import family_of, named
from cloaf.poses.record import PoseFile
from cloaf.poses.subjects import Subject
from cloaf.repair.untangle import untangle
from cloaf.scans.folders import Scans, gender_of, read_people, subject_folders
from cloaf.scans.generated import write_subject
from cloaf.scans.registration.capture import CaptureFit
from cloaf.scans.scoring import score_people
from cloaf.workflows.saving import Written, save

log = logging.getLogger(__name__)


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
    """Write a folder of scans in X-Humans' layout for each subject that has none yet, and return all the folders."""
    if clothing > 0.1:
        raise InputError(f"--clothing is {clothing}, which is too thick to be in metres; 2 cm is 0.02")
    model, counts = load_body(body), {"train": frames, "val": held_out, "test": held_out}
    names = ["mean", *(f"shape{seed}_{number}" for number in range(1, subjects))]
    folders = [Path(output, name + "_clothed" * (clothing > 0)) for name in names]
    check_writable(folders[0])
    for number, folder in enumerate(folders):
        if folder.exists():
            log.info("%s: is there already, and is kept", folder)
            continue
        rng, scratch = np.random.default_rng([seed, number]), folder.with_name(f".{folder.name}.partial")
        shape = rng.normal(size=min(10, model.num_shapes)).clip(-2, 2) * (number > 0)
        shutil.rmtree(scratch, ignore_errors=True)
        write_subject(scratch, model, shape, counts, rng, motions=motions, clothing=clothing, rgbd=rgbd)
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
) -> dict[str, Any]:
    """IoU, Chamfer distance and normal consistency, of a `learned` body and of the `bare` mesh."""
    settings = Scans(subjects=subjects, unit=unit, every=every)
    given = load_body(body, gender=gender_of(subject_folders(settings.subjects)[0]), family=family_of(model))
    network = named(model, given)
    people = read_people(
        settings, split, body if network.body is given else OPEN_SMPLX, FAMILIES[network.body.num_joints]
    )
    if not people:
        raise InputError(f"{subjects[0]}: has no {split} scans; choose another --split")
    return score_people(network, people) | {"subjects": len(people)}


def register_capture(
    capture: str | Path,
    output: str | Path,
    *,
    body: Path | None = None,
    gender: str = "neutral",
    shape: Path | None = None,
    unit: str = "m",
    exports: Exports = Exports(),
) -> Written:
    """Fit the body to a multi-view capture and repair it, resumably. `shape` is a registration whose shape to keep."""
    check_outputs(exports, output)
    model = load_body(chosen_path(body) or OPEN_SMPLX, gender=gender, family="smplx")
    job = CaptureFit(Path(capture), model, unit)
    given = job.shape_from(shape) if shape else None
    with Journal(Path(output), given, *job.inputs()) as journal:
        poses, trans, fitted, expression = job.run(given, journal)
        file = PoseFile(poses.numpy().copy(), fitted.numpy(), trans.numpy(), gender=gender, body_id=model.mesh_id)
        file.family, file.frames = FAMILIES[model.num_joints], np.arange(len(poses))
        file.expression = expression.numpy() if model.num_joints == 55 else None
        betas = model.with_expression(fitted, expression).expand(len(poses), -1)
        repaired = untangle(model, poses, torch.nan_to_num(betas))
        return save(
            output, exports, Subject(file, model, poses.numpy(), betas.numpy()), repaired.poses, repaired.status
        )
