"""Finding the licensed files that a protocol needs, among the user's body models.

Nothing is ever substituted, since the figures would then look comparable with published ones and not be.
"""

import logging
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import SMPL_JOINTS, SMPLX_JOINTS
from cloaf.errors import InputError
from cloaf.evaluation.evaluator import Evaluator
from cloaf.evaluation.protocols import PROTOCOLS, Protocol
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.io.bodies import FAMILIES, MAX_BYTES, chosen_path, find_beside, load_body, read_regressor
from cloaf.io.containers import read_container
from cloaf.poses.subjects import Subject

log = logging.getLogger(__name__)

SMPLX_TO_SMPL_FILE = "smplx2smpl.pkl"


class _RegressorFile(NamedTuple):
    """A joint regressor that users take from another project."""

    name: str
    num_joints: int
    origin: str


H36M_FILE = _RegressorFile("J_regressor_h36m.npy", num_joints=17, origin="SPIN's")
J19_FILE = _RegressorFile("SMPL_to_J19.pkl", num_joints=19, origin="4D-Humans'")


def load_evaluator(
    settings: EvaluationSettings, body: Body, truth_bodies: dict[str, Body], body_path: Path | None
) -> Evaluator:
    """Load what the settings' protocol needs to compare estimates on a body with their truth, or say what is missing.

    Bodies of different families have different skeletons, so they are compared on SMPL's mesh, as BEDLAM does.
    """
    protocol = PROTOCOLS[settings.protocol]
    body_path = chosen_path(body_path)
    by_joint_count = {model.num_joints: model for model in (body, *truth_bodies.values())}
    if protocol.uses_skeleton and len(by_joint_count) == 1:
        return Evaluator(protocol, body, truth_bodies)
    if body.is_open:
        raise InputError(
            f"protocol `{protocol.name}` regresses joints from SMPL's vertices; pass `--body`, or use protocol `body`"
        )

    smpl = load_smpl(body, body_path) if protocol.uses_skeleton or SMPLX_JOINTS in by_joint_count else body
    if protocol.uses_skeleton:
        joint_regressor = torch.tensor(smpl.joint_regressor)
    else:
        joint_regressor = _load_joint_regressor(protocol, settings.joint_regressor, smpl, body_path)
    smplx_to_smpl = None
    if SMPLX_JOINTS in by_joint_count:
        smplx_to_smpl = _load_smplx_to_smpl(by_joint_count[SMPLX_JOINTS], smpl, body_path)
    return Evaluator(protocol, body, truth_bodies, joint_regressor, smplx_to_smpl)


def load_smpl(body: Body, body_path: Path | None) -> Body:
    """Return the neutral SMPL model: the body itself if it is SMPL, or else the one that lies with it."""
    if body.num_joints == SMPL_JOINTS:
        return body
    body_path = chosen_path(body_path)
    if body_path is not None and body_path.is_dir():
        with suppress(InputError):
            smpl = load_body(body_path, family="smpl")
            if smpl.num_joints == SMPL_JOINTS:  # A folder without SMPL gives another family.
                return smpl
    raise InputError(
        f"{body.name}: is compared with SMPL's ground truth on SMPL's mesh, but no neutral SMPL model is with it; "
        f"pass a folder that holds the models of both families, and {SMPLX_TO_SMPL_FILE} for SMPL-X, as `--body`, "
        f"and set `family: {FAMILIES[body.num_joints]}`"
    )


def load_truth_bodies(protocol: Protocol, genders: set[str], neutral: Body, body_path: Path | None) -> dict[str, Body]:
    """Return the model that a protocol poses each gender's truth on. All are of the family of the `neutral` one."""
    bodies = dict.fromkeys(genders, neutral)
    if not protocol.gendered:
        return bodies
    body_path = chosen_path(body_path)
    for gender in sorted(genders - {"neutral"}):
        if body_path is None or not body_path.is_dir():
            raise InputError(
                f"protocol `{protocol.name}` poses the truth on the {gender} model, but the body is {neutral.name} "
                "alone; pass the folder that holds all three SMPL models as `--body`"
            )
        bodies[gender] = load_body(body_path, gender=gender, family=FAMILIES[neutral.num_joints])
    return bodies


def bodies_by_gender(subject: Subject) -> dict[str, Body]:
    """Return the model for each gender of a pose file. It warns if they are not of the file's own family."""
    genders, first_rows = np.unique(subject.file.genders_by_row(), return_index=True)
    bodies = [Body.of(subject.record.bodies[index]) for index in subject.record.body_index[first_rows]]
    family = FAMILIES[bodies[0].num_joints]
    if subject.file.family not in (None, family) and not bodies[0].is_open:
        log.warning(
            "%s: its poses are for %s, but are posed on %s, whose joints and shapes differ; "
            "to score them on their own body, pass a folder that has that model too as `--body`",
            subject.path,
            subject.file.family,
            family,
        )
    return dict(zip(genders.tolist(), bodies, strict=True))


def _load_joint_regressor(
    protocol: Protocol, path: Path | None, smpl: Body, body_path: Path | None
) -> Float[Tensor, "R V"]:
    """Return the protocol's joint regressor, from `path` or else from beside the body."""
    file = J19_FILE if protocol.pelvis == "j19" else H36M_FILE
    if path is None and body_path is not None:
        path = find_beside(body_path, file.name)
    if path is None:
        raise InputError(
            f"protocol `{protocol.name}` needs {file.name}, which is not with {body_path}; "
            f"take it from {file.origin} data download and put it there, or set `eval.joint_regressor`"
        )
    return torch.from_numpy(read_regressor(path, (file.num_joints, len(smpl.template))))


def _load_smplx_to_smpl(smplx: Body, smpl: Body, body_path: Path | None) -> Float[Tensor, "V X"]:
    """Return the sparse matrix from SMPL-X's vertices to SMPL's, from the file that lies with the models."""
    path = None if body_path is None else find_beside(body_path, SMPLX_TO_SMPL_FILE)
    if path is None:
        raise InputError(
            f"{smplx.name}: is compared on SMPL's mesh, which needs {SMPLX_TO_SMPL_FILE}, and that is not with "
            f"{body_path}; take it from BEDLAM's data download and put it there"
        )
    content = read_container(path, MAX_BYTES)
    stored = content.get("matrix") if isinstance(content, dict) else None
    matrix = stored if isinstance(stored, np.ndarray) else np.zeros(0)
    shape = (len(smpl.template), len(smplx.template))
    if matrix.shape != shape or matrix.dtype.kind != "f" or not np.isfinite(matrix).all():
        raise InputError(f"{path}: has no `matrix` of shape {shape}; use the file from BEDLAM's data download")
    # Each of SMPL's vertices lies on one of SMPL-X's triangles, so a row has only three weights.
    rows, columns = np.nonzero(matrix)
    indices = torch.from_numpy(np.stack([rows, columns]))
    weights = torch.from_numpy(matrix[rows, columns])
    return torch.sparse_coo_tensor(indices, weights, shape, check_invariants=True).coalesce()
