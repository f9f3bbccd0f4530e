"""Fitting the body model to scans or to a multi-view capture: `cloaf register`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from cloaf.body.model import Body
from cloaf.errors import InputError
from cloaf.export.options import Exports
from cloaf.export.writing import check_outputs
from cloaf.io.bodies import FAMILIES, OPEN_SMPLX, chosen_path, load_body
from cloaf.io.journal import Journal
from cloaf.poses.record import PoseFile
from cloaf.poses.subjects import Subject
from cloaf.repair.untangle import untangle
from cloaf.scans.captures import is_capture
from cloaf.scans.layout import scan_files
from cloaf.scans.registration.capture import CaptureFit
from cloaf.scans.registration.frames import FolderFit
from cloaf.scans.registration.scans_alone import ScansFit
from cloaf.workflows.saving import Written, save_poses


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
    """Fit the body to each frame of a capture, repair the poses, and write them. An interrupted call can be resumed.

    Args:
        capture: a folder with scans/, or with cameras.npz and keypoints/CAMERA/*.json, or with all three. From scans
            alone, a picture of each fit goes into a folder beside the output, whose name ends in `_fits`.
        shape: an earlier registration, made in tight clothes, whose shape to keep.
        unit: that of the scans and of the cameras' positions. Scans alone that cannot be in metres get theirs found.
    """
    check_outputs(exports, output)
    body_model = load_body(chosen_path(body) or OPEN_SMPLX, gender=gender, family="smplx")
    family = FAMILIES[body_model.num_joints]
    capture_fit = _fit_for(Path(capture), body_model, unit)
    fixed_betas = capture_fit.shape_from(shape) if shape else None

    with Journal(Path(output), fixed_betas, *capture_fit.inputs()) as journal:
        registered = capture_fit.run(fixed_betas, journal)
        assert registered.trans is not None
        poses = registered.poses
        betas = registered.betas[0]  # The person has one shape in all frames.
        file = PoseFile(
            poses=poses.numpy().copy(),
            betas=betas.numpy(),
            trans=registered.trans.numpy(),
            frames=np.arange(len(poses)),
            expression=registered.expression.numpy() if family == "smplx" else None,
            gender=gender,
            family=family,
            body_id=body_model.mesh_id,
        )
        capture_fit.annotate(file)

        # The body model takes a frame's expression as further betas. It is NaN where the fit failed.
        coefficients = body_model.with_expression(betas, registered.expression).expand(len(poses), -1)
        repaired = untangle(body_model, poses, torch.nan_to_num(coefficients))
        subject = Subject.on_body(file, body_model, poses.numpy(), coefficients.numpy())
        written = save_poses(output, exports, subject, repaired.poses, repaired.status)
        capture_fit.draw_fits(replace(registered, poses=repaired.poses), Path(output))
        return written


def _fit_for(folder: Path, body: Body, unit: str) -> FolderFit:
    """Return the kind of registration that suits what a folder holds."""
    if is_capture(folder):
        return CaptureFit(folder, body, unit)
    _, scans = scan_files(folder)
    if not scans:
        raise InputError(f"{folder}: has no scans and no cameras.npz; put the meshes in its folder `scans`")
    return ScansFit(scans, body, unit)
