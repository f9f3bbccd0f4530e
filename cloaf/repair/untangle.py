"""The repair for tensors: `untangle` for a batch of unrelated poses, and `untangle_motion` for frames in order."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import torch
from jaxtyping import Float, Int
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.collision.rows import Progress, SingleBodyRows, checked_rows
from cloaf.collision.scenes import place_rows
from cloaf.errors import InputError
from cloaf.repair.batch import Batch
from cloaf.repair.gradient import RepairedPoses, rounding_of
from cloaf.repair.loading import load_settings
from cloaf.repair.people import repair_people
from cloaf.repair.settings import RepairSettings, shows_settings
from cloaf.solver.camera import checked_translations
from cloaf.solver.outcome import Untangled

COMMON_SETTINGS = ("field", "guarded", "start", "keyposes", "restarts", "seed", "crease", "threads")
"""The fields of `RepairSettings` that both signatures show by name."""


@shows_settings(*COMMON_SETTINGS)
def untangle(
    body: Body,
    poses: Float[Tensor, "N D"],
    betas: Float[Tensor, "*N B"] | None = None,
    *,
    camera_translation: Float[Tensor, "N 3"] | None = None,
    progress: Progress | None = None,
    settings: RepairSettings | None = None,
    **options: Any,
) -> Untangled:
    """Move each colliding pose to the nearest clean one that the search finds. Rows are independent.

    The result is differentiable in `poses`, once. That includes the root, which turns the body against the camera's
    rays. `betas` and `camera_translation` are held fixed, and get no gradient.

    Only the limbs that collide are turned, unless there is a camera or no clean pose can be reached that way. The root
    and the face never are, and fingers only on SMPL-H and SMPL-X. The work runs on CPU threads in float64, and a row's
    result depends only on that row and on the options.

    Args:
        poses: axis-angle rows in radians, as for `Body.pose`.
        betas: shapes (N, B), or one (B,) for all; the mean shape by default.
        camera_translation: the `trans` in metres that puts each posed body into its camera's space, such as SPIN's
            `pred_cam_t`. The roots must be in the camera's axes. Limbs then prefer to move along the camera's rays,
            by `depth_weight`, and the whole body may give way so that the limb joints keep their places in the
            picture. A row that is not finite, or that puts the camera inside the trunk, gets a warning and a repair
            that prefers no direction.
        progress: called with the number of rows that have just been finished.
        settings: how to repair. Every other keyword is a field of `RepairSettings`, and overrides that field.
    """
    settings = load_settings(replace(settings or RepairSettings(), **options), body)
    if settings.in_scene:
        raise InputError(
            "`together` and `floor` need translations; use `cloaf.untangle_motion`, with `independent=True` for stills"
        )
    poses = torch.as_tensor(poses)
    rows = SingleBodyRows(body, poses, betas)
    camera_translations = checked_translations(camera_translation, len(rows))
    batch = Batch(rows, settings, rounding_of(poses), camera_translations)
    if settings.field != "direct":
        from cloaf.repair.proposals import repair_through_ode  # Only a learned field needs the ODE solvers.

        return repair_through_ode(poses, batch, progress)
    repairs = batch.repair_independently(progress)
    return Untangled(RepairedPoses.apply(poses, batch, repairs), batch.status, batch.converged)


@shows_settings("smooth", *COMMON_SETTINGS)
def untangle_motion(
    body: Body,
    poses: Float[Tensor, "N D"],
    betas: Float[Tensor, "*N B"] | None = None,
    *,
    track_ids: Int[NDArray, " N"] | None = None,
    frame_ids: Int[NDArray, " N"] | None = None,
    trans: Float[Tensor, "N 3"] | None = None,
    up: Literal["y", "z", "camera"] | None = None,
    fps: float = 30.0,
    bodies: Mapping[int, Body] | None = None,
    camera_translation: Float[Tensor, "N 3"] | None = None,
    progress: Progress | None = None,
    settings: RepairSettings | None = None,
    **options: Any,
) -> Untangled:
    """Repair the frames of a motion, each from the one before, so that corrections change smoothly. No gradients.

    Args:
        track_ids: which person each row shows; one person by default.
        frame_ids: each row's frame number; the row order by default. Nothing is carried across a gap.
        trans: translations in metres, in one space. The settings `together` and `floor` use them.
        up, fps: the axis that `floor` is measured along, and the frame rate, which tells a planted foot.
        bodies: by track id, for people who do not have `body`, such as those of another gender.
        camera_translation: as for `untangle`. It guides each person's own repair, and not the moves that `together`
            and `floor` add.

    The other arguments are those of `untangle`.
    """
    settings = load_settings(replace(settings or RepairSettings(), **options), body)
    poses = torch.as_tensor(poses)
    people = checked_rows(body, bodies, poses, betas, track_ids, frame_ids)
    camera_translations = checked_translations(camera_translation, len(poses))
    rounding = rounding_of(poses)
    original_scene = None
    if settings.in_scene:  # The scene is made first, so that bad input is refused before any long work.
        original_scene = place_rows(people, trans, settings.together, settings.floor, up, fps, settings.threads)

    repaired, status = repair_people(people, settings, rounding, progress, camera_translations)
    if original_scene is None:
        return Untangled(torch.from_numpy(repaired).to(poses), status, trans=trans)

    from cloaf.repair.scene.repair import repair_scene  # SciPy's graphs are slow to import.

    # Now that everyone is clean alone, people are moved out of each other and out of the floor.
    scene, status = repair_scene(replace(original_scene, poses=repaired), original_scene, status, settings, rounding)
    like = poses if trans is None else torch.as_tensor(trans)
    trans_dtype = torch.promote_types(like.dtype, torch.float32)  # Half precision is too coarse for a place in metres.
    trans = torch.from_numpy(scene.trans).to(like.device, trans_dtype)
    return Untangled(torch.from_numpy(scene.poses).to(poses), status, trans=trans)
