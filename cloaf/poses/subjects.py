"""Putting a pose file on a body: which model, which betas, which translation, and which fingers and face.

A *subject* is the result, and what the commands work on. It has the poses twice. `file.poses` are in the file's own
convention, for writing. `record.poses` are as the body takes them, which differs if the fingers are relative to the
mean hand.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.poses import PoseRows
from cloaf.body.rotations import to_matrices
from cloaf.body.skeleton import JOINT_NAMES, SHARED_JOINTS
from cloaf.collision.rows import MultiBodyRows, SingleBodyRows, checked_rows
from cloaf.collision.scenes import PlacedRows, place_rows
from cloaf.errors import InputError
from cloaf.io.bodies import chosen_path, open_families, read_body
from cloaf.poses.camera import seen_by_camera
from cloaf.poses.files import read_with_content
from cloaf.poses.fingers import poses_with_fingers
from cloaf.poses.options import Reading
from cloaf.poses.positions import fit_positions
from cloaf.poses.reading.plausibility import joints_out_of_range
from cloaf.poses.reading.stance import standing_axis
from cloaf.poses.record import PoseFile
from cloaf.poses.space import TILT_TO_Y_UP_DEG, likely_up, people_share_space

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation
    from torch import Tensor

    from cloaf.body.model import Body

log = logging.getLogger(__name__)
MAX_OUT_OF_RANGE_SHARE = 0.25
"""A joint that is out of its range in more of the rows than this was misread, and is not just noisy."""
FIRST_FINGER_JOINT = 25


@dataclass
class Subject:
    """A pose file, and the N rows that stand for it on one or more bodies."""

    file: PoseFile
    record: MultiBodyRows
    """The rows on their bodies, without translations. On SMPL-X, the expression follows the shape in its betas."""
    path: Path | None = None
    contents: dict[Path, Any] = field(default_factory=dict)
    """What each file that was read holds, for writing back."""
    fit_errors: NDArray | None = None
    """(N,) mean joint errors in metres, if the poses were fitted to positions."""
    ignores_betas: bool = False
    """Whether the file has betas that are not used, because they were made for another model."""
    original: PoseRows = field(init=False)
    """The body's poses and the translations before any repair."""
    original_file_poses: NDArray = field(init=False)
    """`file.poses` before any repair."""

    def __post_init__(self) -> None:
        self.original = PoseRows(poses=self.poses.copy(), betas=self.betas, trans=self.file.trans.copy())
        self.original_file_poses = self.file.poses.copy()

    @classmethod
    def on_body(cls, file: PoseFile, body: BodyArrays, poses: NDArray, betas: NDArray) -> "Subject":
        """Return the subject for poses (N, D) and betas (N, B) that were made on one body, and not read."""
        return cls(file, checked_rows(body, None, poses, betas, file.tracks, file.frames))

    @property
    def poses(self) -> NDArray:
        """The axis-angle poses (N, D), as the body takes them."""
        return self.record.poses

    @property
    def betas(self) -> NDArray:
        """The betas (N, B), as the body takes them."""
        return self.record.betas

    @property
    def body(self) -> BodyArrays:
        """The body of every row. Raises InputError if the people have different ones."""
        if len(self.record.bodies) > 1:
            raise InputError(f"{self.path}: its people differ in gender, which this command cannot take; pass --gender")
        return self.record.bodies[0]

    @property
    def is_placed(self) -> bool:
        """Whether the translations put everyone in one space."""
        return self.file.shared_space and bool(np.nan_to_num(self.file.trans).any())

    def rows(self) -> SingleBodyRows:
        """Return the rows on their one body, as the kernels take them."""
        return SingleBodyRows(self.body, self.poses, self.betas)

    def in_torch(self) -> tuple["Body", "Tensor", "Tensor"]:
        """Return the one body, and copies of the poses (N, D) and the betas (N, B), for torch."""
        import torch

        from cloaf.body.model import Body

        return Body.of(self.body), torch.tensor(self.poses), torch.tensor(self.betas)

    def scene(
        self, together: bool = False, floor: float | Literal["auto"] | None = None, threads: int | None = None
    ) -> PlacedRows:
        """Return the rows in their places. Raises InputError if the file says too little for `together` or `floor`."""
        up = None if floor is None else self._floor_axis()
        together = together and self.file.count_frames() < len(self.record)  # Otherwise no frame has two people.
        if together and not people_share_space(self.file):
            raise InputError(
                f"{self.path}: its people's translations are not in one space, but each in its own; "
                "place them in one, or leave out --together"
            )
        try:
            scene = place_rows(self.record, self.file.trans, together, floor, up, self.file.fps, threads)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
        if floor == "auto":
            log.info("%s: the floor is estimated at %.3f m along %s", self.path, scene.floor, up)
        return scene

    def before_repair(self, scene: PlacedRows) -> PlacedRows:
        """Return one of this subject's scenes with the original poses and translations."""
        assert self.original.trans is not None
        return replace(scene, poses=self.original.poses, trans=self.original.trans)

    def to_y_up(self) -> "Rotation":
        """Return the rotation from the file's axes to +y up."""
        from scipy.spatial.transform import Rotation

        return Rotation.from_euler("x", TILT_TO_Y_UP_DEG[likely_up(self.file)], degrees=True)

    def trans_offsets(self, poses: NDArray) -> NDArray:
        """Return the file's own kind of translation minus SMPL's, (N, 3) in metres, for poses (N, D)."""
        return _trans_offsets(self.file, replace(self.record, poses=poses))

    def adopt(self, poses: NDArray) -> None:
        """Take over repaired poses (N, D). Fingers that have not moved stay bit for bit as in the file."""
        file_poses = self.file.poses
        if file_poses.shape == poses.shape == self.poses.shape:
            has_changed = (poses != self.poses) & np.isfinite(poses)
            # This is the mean hand if the file is relative to it, and otherwise zero.
            offsets = np.nan_to_num(self.poses[has_changed] - file_poses[has_changed])
            file_poses[has_changed] = poses[has_changed] - offsets
        file_poses[:, : 3 * SHARED_JOINTS] = poses[:, : 3 * SHARED_JOINTS]
        self.record = replace(self.record, poses=poses)

    def revert(self, rows: NDArray) -> None:
        """Give some rows their original poses and translations again."""
        assert self.original.trans is not None
        self.poses[rows] = self.original.poses[rows]
        self.file.poses[rows] = self.original_file_poses[rows]
        self.file.trans[rows] = self.original.trans[rows]

    def take_contents(self, fresh: "Subject") -> None:
        """Take the contents of a fresh reading of the same file. Writing back uses up those of one reading."""
        self.contents = fresh.contents
        self.file.blocks = fresh.file.blocks

    def _floor_axis(self) -> str | None:
        """Return the axis along which a floor's height is measured, or None if it cannot be told."""
        # A camera may be tilted, so its own up, -y, is no vertical unless the user says so.
        if self.file.up is not None:
            return self.file.up if self.file.up != "-y" or self.file.up_is_from_user else None
        up = standing_axis(self.file)
        if up in (None, "-y"):
            return None
        log.info("%s: it does not say which way is up; taking %s, where the body points", self.path, up)
        return up


def load_subject(
    path: str | Path,
    reading: Reading | None = None,
    *,
    quiet: bool = False,
    family: str | None = None,
    swap: Callable[[BodyArrays], BodyArrays] = lambda body: body,
    in_camera: bool = False,
) -> Subject:
    """Return a pose file on its bodies, with SMPL's kind of translation.

    Args:
        quiet: do not log the warnings of the reading.
        family: the model to prefer in a folder of models. By default it is the file's.
        swap: a function that may put another body in the place of each one that is found.
        in_camera: give the poses in the camera's axes, with `file.up` as `-y`, if the file holds those too or has
            the camera's extrinsics. Such a subject is for scoring, and not for writing back.
    """
    reading = reading or Reading()
    file, contents = read_with_content(path, reading, in_camera)
    bodies, body_index = _load_bodies(file, reading, family or file.family, swap)
    fit_errors = None if file.positions is None else fit_positions(file, bodies, body_index)

    # The bodies differ only in gender, so the first speaks for them all.
    body = bodies[0]
    shapes = _usable_shapes(file, body, reading)
    ignores_betas = bool(file.betas.any()) and not shapes.size
    betas = _with_expression(shapes, file.expression, body)
    poses = poses_with_fingers(path, file, body, reading.relaxed_hands or file.has_relaxed_hands).copy()
    record = MultiBodyRows(
        bodies=bodies, body_index=body_index, poses=poses, betas=betas, tracks=file.tracks, frames=file.frames
    )
    file.trans = (file.trans - _trans_offsets(file, record)).astype(file.trans.dtype)
    if in_camera and file.extrinsics is not None:
        file = seen_by_camera(file, _rest_pelvis(record))
        record.poses[:, :3] = file.poses[:, :3]

    _warn_of_joints_out_of_range(file, poses, reading.relaxed_hands)
    if not quiet:
        for warning in file.warnings:
            log.warning("%s: %s", path, warning)
    return Subject(file, record, Path(path), contents, fit_errors, ignores_betas)


def _load_bodies(
    file: PoseFile, reading: Reading, family: str | None, swap: Callable[[BodyArrays], BodyArrays]
) -> tuple[list[BodyArrays], NDArray]:
    """Return the distinct bodies that the file's genders need, and which of them each row has, (N,)."""
    genders = np.full(len(file), reading.gender) if reading.gender else file.genders_by_row()
    bodies: list[BodyArrays] = []
    body_index = np.zeros(len(file), int)
    for gender in np.unique(genders):
        body = swap(read_body(reading.body, str(gender), family))
        if body not in bodies:  # The open body, or a model that is named by its file, serves every gender.
            bodies.append(body)
        body_index[genders == gender] = bodies.index(body)
    return bodies, body_index


def _usable_shapes(file: PoseFile, body: BodyArrays, reading: Reading) -> NDArray:
    """Return the file's betas (N, B), with B = 0 if they mean nothing on this body. Stamps the file if they do."""
    betas = np.broadcast_to(file.betas, (len(file), file.betas.shape[-1]))
    # Without a model of the user's the open body is used, whose shape space is not SMPL's.
    if chosen_path(reading.body) is None and file.body_id not in open_families():
        if betas.any():
            file.warnings.append(
                "its betas were made for another model, so the open body's mean shape is used; "
                "pass --body to use your own model"
            )
        return betas[:, :0]
    # The open bodies of all families share one shape space.
    is_same_space = file.body_id in (None, body.mesh_id) or (body.is_open and file.body_id in open_families())
    if not is_same_space:
        file.warnings.append(f"its betas were made for another body than {body.name}, and are applied as they are")
    file.body_id = body.mesh_id
    return betas


def _with_expression(shapes: NDArray, expression: NDArray | None, body: BodyArrays) -> NDArray:
    """Return the betas (N, B) that a body takes: its shape codes, and then its expression codes if it has any."""
    if expression is None or body.num_shapes >= body.num_betas:
        return shapes[:, : body.num_shapes]
    all_shapes = np.pad(shapes, ((0, 0), (0, body.num_shapes)))[:, : body.num_shapes]
    return np.concatenate([all_shapes, expression], axis=1)[:, : body.num_betas]


def _rest_pelvis(record: MultiBodyRows) -> NDArray:
    """Return where each row's body has its pelvis at rest, (N, 3) in metres."""
    rest_pelvis = np.zeros((len(record), 3))
    for rows, on_body in record.by_body():
        rest_pelvis[rows] = on_body.body.rest_joints(np.nan_to_num(on_body.betas))[:, 0]
    return rest_pelvis


def _trans_offsets(file: PoseFile, record: MultiBodyRows) -> NDArray:
    """Return the file's own kind of translation minus SMPL's, (N, 3) in metres."""
    if file.trans_kind not in ("pelvis", "origin"):
        return np.zeros((len(record), 3))
    rest_pelvis = _rest_pelvis(record)
    # SMPL rotates about its rest pelvis J and then adds t, so its pelvis is at J + t.
    if file.trans_kind == "pelvis":
        return rest_pelvis
    # A rotation R about the origin, and then a shift T, put the pelvis at R J + T.
    root_rotations = to_matrices(np.nan_to_num(record.poses[:, :3]))
    return rest_pelvis - (root_rotations @ rest_pelvis[..., None])[..., 0]


def _warn_of_joints_out_of_range(file: PoseFile, poses: NDArray, relaxed_hands: bool) -> None:
    """Add a warning to the file if some joints of the poses (N, D) often rotate further than a person's can."""
    out_of_range = joints_out_of_range(poses.reshape(len(poses), -1, 3))
    if not len(out_of_range):
        return
    joints = np.flatnonzero(out_of_range.mean(axis=0) > MAX_OUT_OF_RANGE_SHARE)
    if not len(joints):
        return
    if joints[-1] < FIRST_FINGER_JOINT:
        advice = "check the order of the joints, and the form of the rotations"
    elif relaxed_hands:
        advice = "leave out --relaxed-hands"
    else:
        advice = "was the hands' mean pose added twice?"
    joint_names = JOINT_NAMES[out_of_range.shape[1]]
    names = ", ".join(joint_names[joint] for joint in joints[:4])
    others = " and others" if len(joints) > 4 else ""
    file.warnings.append(f"{names}{others} turn further than a person's can; {advice}")
