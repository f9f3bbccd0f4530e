"""Bringing a file's fingers into cloaf's convention: full rotations, relative to flat hands.

Files may instead give them as principal components (PCA codes), or relative to the model's mean hand, which is the
*relaxed* one. Only the body model knows those components and that mean.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.skeleton import FINGER_JOINTS
from cloaf.errors import InputError
from cloaf.poses.record import PoseFile

FINGER_COLUMNS = slice(-3 * FINGER_JOINTS, None)


def poses_with_fingers(path: str | Path, file: PoseFile, body: BodyArrays, relaxed: bool) -> NDArray:
    """Return a file's poses (N, D) as a body takes them, and add a warning to the file where that is in doubt.

    `relaxed` says that the file's fingers are relative to the mean hand. PCA codes are decoded into `file.poses`.
    """
    both_have_fingers = body.num_joints > 24 and file.poses.shape[1] == 3 * body.num_joints
    if not both_have_fingers:
        return file.poses
    if file.hand_codes is not None:
        _decode_hands(path, file, file.hand_codes, body, relaxed)
    elif body.hand_mean is not None and relaxed:
        # The file keeps its own convention, so that it is written as it came.
        poses = file.poses.copy()
        poses[:, FINGER_COLUMNS] += body.hand_mean.ravel()
        return poses
    elif body.hand_mean is not None and file.has_smplx_hand_keys:
        file.warnings.append(
            "taking its fingers as relative to flat hands; pass --relaxed-hands if flat_hand_mean was off"
        )
    return file.poses


def _decode_hands(path: str | Path, file: PoseFile, codes: NDArray, body: BodyArrays, relaxed: bool) -> None:
    """Put the fingers that PCA codes (N, 2, C) stand for into the file's poses."""
    if body.is_open:
        file.warnings.append("its hands are PCA codes of another model, so the fingers are left at rest")
        return
    num_codes = codes.shape[-1]
    if body.hand_components is None or body.hand_mean is None or body.hand_components.shape[1] < num_codes:
        raise InputError(
            f"{path}: its hands are {num_codes} PCA codes, which {body.name} cannot decode; use SMPL-X as downloaded"
        )
    hands = np.einsum("nsc,sck->nsk", codes, body.hand_components[:, :num_codes])
    if relaxed or not file.flat_hand_mean:
        hands = hands + body.hand_mean
    file.poses[:, FINGER_COLUMNS] = hands.reshape(-1, 3 * FINGER_JOINTS)
    file.warnings.append("its hands are PCA codes; cloaf's npz has them as full poses, relative to flat hands")
