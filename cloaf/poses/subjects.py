"""Putting a pose file on a body: which model, which betas, which translation, and which fingers and face."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.kinematics import fit_joints
from cloaf.body.poses import PoseRows
from cloaf.body.rotations import to_matrices
from cloaf.body.skeleton import JOINT_NAMES, SHARED_JOINTS
from cloaf.collision.rows import People, Rows, people_of
from cloaf.collision.scenes import UP_AXES, Scene, scene_of
from cloaf.errors import InputError
from cloaf.io.bodies import chosen_path, open_families, read_body
from cloaf.poses.files import read_with_content
from cloaf.poses.options import Reading
from cloaf.poses.reading.plausibility import strained
from cloaf.poses.record import PoseFile

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation
    from torch import Tensor

    from cloaf.body.model import Body

log = logging.getLogger(__name__)
UPRIGHT = 0.8
"""Up can be told if the spine's mean direction has this much along one axis."""


@dataclass
class Subject:
    """A pose file, and the poses and betas that stand for it on a body."""

    file: PoseFile
    record: People
    """On SMPL-X the expression follows the shape in its betas."""
    path: Path | None = None
    contents: dict[Path, Any] = field(default_factory=dict)
    """As from `read_with_content`."""
    fit_errors: NDArray | None = None
    """(N,) metres, if the poses were fitted to positions."""
    ignores_betas: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.record, BodyArrays):  # OLD: Subject(file, body, poses, betas)
            vars(self).update(vars(Subject.on_body(self.file, self.record, self.path, self.contents)))  # type: ignore
        self.original = PoseRows(poses=self.poses.copy(), betas=self.betas, trans=self.file.trans.copy())
        self.original_file_poses = self.file.poses.copy()

    @classmethod
    def on_body(cls, file: PoseFile, body: BodyArrays, poses: NDArray, betas: NDArray) -> "Subject":
        return cls(file, people_of(body, None, poses, betas, file.tracks, file.frames))

    @property
    def poses(self) -> NDArray:
        return self.record.poses

    @poses.setter  # OLD
    def poses(self, poses: NDArray) -> None:
        self.record = people_of(self.body, None, poses, self.betas[0], None, None)

    @property
    def betas(self) -> NDArray:
        return self.record.betas

    @betas.setter  # OLD
    def betas(self, betas: NDArray) -> None:
        self.record = replace(self.record, betas=betas)

    @property  # OLD
    def given(self) -> Any:
        return self.original.poses, self.original_file_poses, self.original.trans

    @given.setter  # OLD
    def given(self, given: Any) -> None:
        self.original.poses = given[0]

    @property  # OLD
    def arrays(self) -> BodyArrays:
        return self.record.bodies[0]

    def people(self) -> People:  # OLD
        return self.record

    @property
    def body(self) -> BodyArrays:
        if len(self.record.bodies) > 1:
            raise InputError(f"{self.path}: its people differ in gender, which this command cannot take; pass --gender")
        return self.record.bodies[0]

    def in_torch(self) -> tuple["Body", "Tensor", "Tensor"]:
        """The body, and copies of the poses and the betas."""
        import torch

        from cloaf.body.model import Body

        return Body.of(self.body), torch.tensor(self.poses), torch.tensor(self.betas)

    def rows(self) -> Rows:
        return Rows(self.body, self.poses, self.betas)

    def scene(self, together: bool = False, floor: Any = None, threads: int | None = None) -> Scene:
        """The rows in their places. Raises InputError if the file does not say enough for `together` or a `floor`."""
        file, up = self.file, None if floor is None else self.floor_axis()
        together = together and len(np.unique(file.numbered()[1])) < len(self.poses)
        try:
            if together and (not file.shared_space or _start_alike(file, file.up or self._spine_axis()[0])):
                raise InputError(
                    "its people's translations are not in one space, but each in its own; "
                    "place them in one, or leave out --together"
                )
            scene = scene_of(self.record, file.trans, together, floor, up, file.fps, threads)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
        if floor == "auto":
            log.info("%s: the floor is estimated at %.3f m along %s", self.path, scene.floor, up)
        return scene

    @property
    def is_placed(self) -> bool:
        """Whether the translations put everyone in one space."""
        return self.file.shared_space and bool(np.nan_to_num(self.file.trans).any())

    def floor_axis(self) -> str | None:
        """A camera's own up is no vertical, unless the user says so."""
        if self.file.up is not None:
            return None if self.file.up == "-y" and not self.file.up_is_given else self.file.up
        up, clearness = self._spine_axis()
        if clearness < UPRIGHT or up == "-y":
            return None
        log.info("%s: it does not say which way is up; taking %s, where the body points", self.path, up)
        return up

    def _spine_axis(self) -> tuple[str, float]:
        roots = self.file.poses[np.isfinite(self.file.poses[:, :3]).all(1), :3].clip(-1e4, 1e4)
        spine = to_matrices(roots)[:, :, 1].mean(0) if len(roots) else np.zeros(3)
        return max(((name, float(spine @ axis)) for name, axis in UP_AXES.items()), key=lambda pair: pair[1])

    def pelvis_offsets(self, poses: NDArray) -> NDArray:
        """(N, 3) what the file's own kind of translation has beyond SMPL's, in some poses."""
        result = np.zeros((len(poses), 3))
        if self.file.anchoring in ("pelvis", "origin"):
            for some, rows in self.record.by_body():
                result[some] = rows.body.rest_joints(np.nan_to_num(rows.betas))[:, 0]
        if self.file.anchoring == "origin":
            result -= (to_matrices(np.nan_to_num(poses[:, :3])) @ result[..., None])[..., 0]
        return result

    def adopt(self, poses: NDArray) -> None:
        """Take over repaired poses. Fingers that have not turned stay bit for bit as in the file."""
        stored, body = self.file.poses, slice(3 * SHARED_JOINTS)
        if stored.shape == poses.shape == self.poses.shape:
            turned = (poses != self.poses) & np.isfinite(poses)
            offsets = np.nan_to_num(self.poses[turned] - stored[turned])  # the mean hand, if the file is relative to it
            stored[turned] = poses[turned] - offsets
        self.record, stored[:, body] = replace(self.record, poses=poses), poses[:, body]

    def to_y_up(self) -> "Rotation":
        """From the file's axes to +y up. Where the file does not say, up is where the body mostly points."""
        from scipy.spatial.transform import Rotation

        return Rotation.from_euler(
            "x", {"y": 0, "z": -90, "-y": 180}[self.file.up or self._spine_axis()[0]], degrees=True
        )


def _start_alike(file: PoseFile, up: str) -> bool:
    """Whether everyone starts on one spot and then goes their own way, as when each was placed from their own
    origin."""
    tracks, frames = file.numbered()
    order = np.lexsort((frames, tracks))
    firsts = file.trans[order[np.unique(tracks[order], return_index=True)[1]]]
    lasts = file.trans[order[::-1][np.unique(tracks[order[::-1]], return_index=True)[1]]]
    apart = np.ptp(firsts, axis=0)
    apart[np.abs(UP_AXES[up]).argmax()] = 0  # people differ in height
    return bool(len(firsts) > 1 and apart.max() < 0.002 and np.ptp(lasts, axis=0).max() > 0.1)


def load_subject(
    path: str | Path,
    reading: Reading | None = None,
    *,
    quiet: bool = False,
    family: str | None = None,
    swap: Callable[[BodyArrays], BodyArrays] = lambda body: body,
) -> Subject:
    """`family` is the model to prefer in a folder, and `swap` may put another body in the place of the one found."""
    file, contents = read_with_content(path, reading := reading or Reading())
    genders = (
        np.full(len(file.poses), reading.gender or file.gender or "neutral")
        if reading.gender or file.genders is None
        else file.genders
    )
    by_gender = {
        str(gender): swap(read_body(reading.body, str(gender), family or file.family)) for gender in np.unique(genders)
    }
    bodies, cast = list(dict.fromkeys(by_gender.values())), np.zeros(len(genders), int)
    for gender, own in by_gender.items():
        cast[genders == gender] = bodies.index(own)
    body = bodies[0]
    errors = None if file.positions is None else _fit(file, bodies, cast)
    betas = np.broadcast_to(file.betas, (len(file.poses), file.betas.shape[-1]))
    ignores = False
    if chosen_path(reading.body) is None and file.body_id not in open_families():
        ignores, betas = bool(betas.any()), betas[:, :0]
        if ignores:
            file.notes.append(
                "its betas were made for another model, so the open body's mean shape is used; "
                "pass --body to use your own model"
            )
    else:
        if file.body_id not in (None, body.mesh_id, *(open_families() if body.is_open else ())):
            file.notes.append(f"its betas were made for another body than {body.name}, and are applied as they are")
        file.body_id = body.mesh_id
    if body.num_shapes < body.num_betas and file.expression is not None:
        shapes = np.pad(betas, ((0, 0), (0, body.num_shapes)))[:, : body.num_shapes]
        betas = np.c_[shapes, file.expression][:, : body.num_betas]
    else:
        betas = betas[:, : body.num_shapes]
    poses = with_fingers(path, file, body, reading.relaxed_hands).copy()
    record = People(bodies=bodies, cast=cast, poses=poses, betas=betas, tracks=file.tracks, frames=file.frames)
    subject = Subject(file, record, Path(path), contents, errors, ignores)
    file.trans = subject.original.trans[:] = (file.trans - subject.pelvis_offsets(poses)).astype(file.trans.dtype)
    _note_strain(file, poses, reading.relaxed_hands)
    for note in () if quiet else file.notes:
        log.warning("%s: %s", path, note)
    return subject


def _fit(file: PoseFile, bodies: Sequence[BodyArrays], cast: NDArray) -> NDArray:
    """Give a file of joint positions poses, translations and shapes."""
    assert file.positions is not None
    tracks, frames = file.numbered()
    errors, file.betas = np.zeros(len(tracks)), np.zeros((len(tracks), 10), file.poses.dtype)
    order = np.lexsort((frames, tracks))
    for rows in np.split(order, np.flatnonzero(np.diff(tracks[order])) + 1):
        fitted = fit_joints(bodies[cast[rows[0]]], file.positions[rows])
        file.poses[rows, :66], file.trans[rows], errors[rows] = fitted.poses, fitted.trans, fitted.errors
        file.betas[rows, : len(fitted.betas)] = fitted.betas
    file.betas, file.body_id = file.betas[0] if (file.betas == file.betas[0]).all() else file.betas, bodies[0].mesh_id
    known = errors[np.isfinite(errors)] if np.isfinite(errors).any() else np.full(1, np.nan)
    file.notes.append(
        "it holds joint positions, so a pose and a shape were fitted to them; "
        f"the fitted joints are {1000 * known.mean():.0f} mm off on average, "
        f"and {1000 * known.max():.0f} mm in the worst frame"
    )
    return errors


def _note_strain(file: PoseFile, poses: NDArray, relaxed: bool) -> None:
    flags = strained(poses.reshape(len(poses), -1, 3))
    joints = np.flatnonzero(flags.mean(0) > 0.25) if len(flags) else np.zeros(0, int)
    if len(joints):
        names = [JOINT_NAMES[flags.shape[1]][joint] for joint in joints]
        twice = "leave out --relaxed-hands" if relaxed else "was the hands' mean pose added twice?"
        advice = twice if joints[-1] > 24 else "check the order of the joints, and the form of the rotations"
        file.notes.append(
            f"{', '.join(names[:4])}{' and others' * (len(names) > 4)} turn further than a person's can; {advice}"
        )


def with_fingers(path: str | Path, file: PoseFile, body: BodyArrays, relaxed: bool) -> NDArray:
    if body.num_joints == 24 or file.poses.shape[1] != 3 * body.num_joints:
        return file.poses
    if file.hand_codes is not None and body.is_open:
        file.notes.append("its hands are PCA codes of another model, so the fingers are left at rest")
    elif file.hand_codes is not None:
        count = file.hand_codes.shape[-1]
        if body.hand_components is None or body.hand_mean is None or body.hand_components.shape[1] < count:
            raise InputError(
                f"{path}: its hands are {count} PCA codes, which {body.name} cannot decode; use SMPL-X as downloaded"
            )
        hands = np.einsum("nsc,sck->nsk", file.hand_codes, body.hand_components[:, :count])
        file.poses[:, -90:] = (hands + body.hand_mean * (relaxed or not file.flat_codes)).reshape(-1, 90)
        file.notes.append("its hands are PCA codes; cloaf's npz has them as full poses, relative to flat hands")
    elif body.hand_mean is not None and relaxed:
        return np.c_[file.poses[:, :-90], file.poses[:, -90:] + body.hand_mean.ravel()].astype(file.poses.dtype)
    elif body.hand_mean is not None and file.split_hands:
        file.notes.append(
            "taking its fingers as relative to flat hands; pass --relaxed-hands if flat_hand_mean was off"
        )
    return file.poses
