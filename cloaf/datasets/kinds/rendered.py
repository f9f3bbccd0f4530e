"""`kind: rendered`: images of a body in collision-free motion, with exact labels.

Motions are cut into takes, which are short clips. Each take gets a random shape, is repaired on it, and is rendered
one or more times. A shard is one file in the cache, which holds the images and labels of several takes.
"""

from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field, NonNegativeInt, PositiveInt
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from cloaf.body.model import Body
from cloaf.body.skeleton import BODY_COLUMNS
from cloaf.datasets.boxes import ASPECT_EPS_PIXELS
from cloaf.datasets.cache import IndexContent, cached_index
from cloaf.datasets.dataset import ImageDataset
from cloaf.datasets.intrinsics import recover_intrinsics
from cloaf.datasets.kinds.base import UsageSettings
from cloaf.datasets.motions import sample_clips
from cloaf.datasets.records import NO_TRACK, Records
from cloaf.datasets.rendering import photograph
from cloaf.io.cache import file_stamps
from cloaf.poses.motions import Clip, motion_files, read_clips
from cloaf.progress import progress_bar
from cloaf.render.scenery import Wardrobe
from cloaf.repair.untangle import untangle_motion
from cloaf.settings import UserPath
from cloaf.threads import threaded_map

TAKES_PER_SHARD = 64
"""Finished shards survive an interruption."""
DEFAULT_SAMPLED_TAKES = 100
MAX_BETA = 2.5
ARM_COLUMNS = np.r_[39:45, 48:66]
"""Of a pose: the collars, and the shoulders, elbows and wrists. The head lies between them."""


class RenderedSettings(UsageSettings):
    """Which motions are rendered, and how."""

    kind: Literal["rendered"] = "rendered"
    path: UserPath | None = None
    """A folder of motions in AMASS's layout. Without one, takes are drawn from the shipped pose model."""
    takes: PositiveInt | None = None
    """How many takes to draw; by default, all that the motions give."""
    take_frames: PositiveInt = 30
    stride: PositiveInt = 1
    """Use every n-th frame of the motions."""
    repeats: PositiveInt = 1
    """Passes over the motions, each with new shapes and looks."""
    stills: bool = False
    """A new camera and look for every frame, as training wants. Otherwise a take is a video."""
    views: PositiveInt = 1
    """Renders of each take."""
    pose_noise: float = Field(default=0.0, ge=0, le=1)
    """Radians by which each take's joints are offset, and, times three, the share of takes given others' arms."""
    size: int = Field(default=160, ge=32, le=2048)
    """The side of an image, in pixels."""
    seed: NonNegativeInt = 0


def render_dataset(settings: RenderedSettings, body: Body) -> ImageDataset:
    """Return the dataset, after rendering those of its shards that the cache lacks."""
    tables, paths = zip(*_cached_shards(settings, body), strict=True)
    shard_rows = np.array([(shard, row) for shard, table in enumerate(tables) for row in range(len(table))])
    for table in tables:
        _fill_in_intrinsics(table, body)
    records = Records.join(list(tables))
    records.image_size[:] = settings.size
    extents = np.ptp(records.keypoints2d[..., :2], axis=1) + ASPECT_EPS_PIXELS
    records.aspect[:] = extents[:, 0] / extents[:, 1]  # The shards do not hold the aspects.
    return ImageDataset(str(settings.path or "sampled poses"), records, shards=paths, shard_rows=shard_rows)


def _fill_in_intrinsics(shard: Records, body: Body) -> None:
    """Give a shard from an earlier release the cameras that it was rendered with, which its exact labels tell."""
    if len(shard) and not shard.intrinsics.any():
        keypoints3d = body.keypoints(torch.from_numpy(shard.pose).double(), torch.from_numpy(shard.betas))
        shard.intrinsics[:] = recover_intrinsics(keypoints3d.numpy(), shard.keypoints2d[..., :2].astype(float))


def _cached_shards(settings: RenderedSettings, body: Body) -> list[tuple[Records, Path]]:
    """Return the table and the file of each shard."""
    takes = _choose_takes(settings)
    # How a dataset is used changes no image, so those keys are no part of its identity.
    options = settings.model_dump(exclude={*UsageSettings.model_fields, "path"})
    identity = [options, settings.path and settings.path.resolve(), body.mesh_id]
    motion_stamps = settings.path and file_stamps(motion_files(settings.path))
    # The sums tell apart bodies with one mesh, such as SMPL's three genders.
    stamp = [motion_stamps, body.template.sum(), body.shapedirs.sum()]
    # The releases took every motion for z-up, so their renders of any other show people lying down.
    stamp += sorted({take.source_up for take in takes} - {"z"})

    shards = []
    with progress_bar(len(takes), "render", "take") as bar:
        for first in range(0, len(takes), TAKES_PER_SHARD):
            build = partial(_render_shard, body, settings, takes, first, bar)
            shards.append(cached_index([identity, first], stamp, build))
    return shards


def _choose_takes(settings: RenderedSettings) -> list[Clip]:
    """Return the takes, which follow from the settings and the motions alone."""
    rng = np.random.default_rng(settings.seed)
    if settings.path is None:
        count = settings.takes or DEFAULT_SAMPLED_TAKES
        clips = list(sample_clips(count, settings.take_frames * settings.stride, rng))
    else:
        clips = list(read_clips(settings.path))

    takes = _cut_into_takes(clips, settings)
    if settings.takes and settings.takes < len(takes):
        chosen = rng.choice(len(takes), settings.takes, replace=False)
        takes = [takes[number] for number in np.sort(chosen)]
    if settings.pose_noise:
        for take in takes:
            _perturb(take.poses, clips, settings.pose_noise, rng)
    return takes


def _cut_into_takes(clips: list[Clip], settings: RenderedSettings) -> list[Clip]:
    """Return copies of all the clips' frames, in pieces of at most `take_frames`."""
    takes = []
    for repeat in range(settings.repeats):
        first_frame = repeat % settings.stride  # Each pass takes the frames that the one before stepped over.
        for clip in clips:
            poses = clip.poses[first_frame :: settings.stride]
            for start in range(0, len(poses), settings.take_frames):
                takes.append(clip._replace(poses=poses[start : start + settings.take_frames].copy()))
    return takes


def _perturb(poses: NDArray, clips: list[Clip], pose_noise: float, rng: np.random.Generator) -> None:
    """Change a take's poses (T, 72) in place, alike in every frame, so that it stays a smooth motion."""
    if rng.random() < 3 * pose_noise:
        donor = clips[rng.integers(len(clips))].poses
        poses[:, ARM_COLUMNS] = donor[rng.integers(len(donor)), ARM_COLUMNS]
    deviation = pose_noise * 2 * rng.random()  # It is `pose_noise` on average.
    poses[:, BODY_COLUMNS] += rng.normal(0, deviation, 63)


def _render_shard(body: Body, settings: RenderedSettings, takes: list[Clip], first: int, bar: tqdm) -> IndexContent:
    """Return the labels and the images of the shard that starts at the take `first`."""
    numbers = range(first, min(first + TAKES_PER_SHARD, len(takes)))
    tables = [Records.of([], [])]  # Joining needs one table, even if no take has a clean frame.
    images = []
    for views in threaded_map(lambda number: _render_take(body, settings, takes[number], number), numbers):
        for records, view_images in views:
            tables.append(records)
            images += view_images
        bar.update(max(1, first + 1 - bar.n))  # The bar also jumps over the shards that were cached.
    return Records.join(tables), images


def _render_take(body: Body, settings: RenderedSettings, take: Clip, number: int) -> list[IndexContent]:
    """Return the labels and the images of each view of a take. Frames that cannot be repaired are left out."""
    rng = np.random.default_rng([settings.seed, number])
    betas = torch.from_numpy(rng.normal(size=10).clip(-MAX_BETA, MAX_BETA).astype(np.float32))
    # The takes already run side by side, so each repair keeps to one thread.
    repaired = untangle_motion(body, torch.from_numpy(take.poses), betas, start="previous", restarts=0, threads=1)
    frames = np.flatnonzero(repaired.status != "failed")
    if not len(frames):
        return []
    poses = repaired.poses[frames]
    vertices = body.pose(poses, betas).vertices.numpy()
    keypoints = body.keypoints(poses, betas).numpy()
    wardrobe = body.derived("wardrobe", lambda: Wardrobe(body))

    views = []
    for view in range(settings.views):
        renders = []
        for row, frame in enumerate(frames.tolist()):
            # The frames of a video share one seed, and with it their camera and their look.
            seed = [settings.seed, number, view, 1 + frame if settings.stills else 1]
            renders.append(photograph(body, wardrobe, vertices[row], keypoints[row], settings.size, seed))

        records = Records.of(
            image=[f"{take.name}/{number}_{view}_{frame}" for frame in frames],
            box=[render.box for render in renders],
            labelled_for=body.mesh_id,
            skipped={"no clean pose on its shape": len(take.poses) - len(frames)},
            keypoints2d=[render.keypoints2d for render in renders],
            pose=_poses_in_camera_axes(poses.numpy(), [render.world_to_camera for render in renders]),
            betas=betas.numpy(),
            intrinsics=[render.intrinsics for render in renders],
            sequence=[take.name] * len(frames),
            track=NO_TRACK if settings.stills else 0,
            frame=frames,
        )
        views.append((records, [render.jpeg for render in renders]))
    return views


def _poses_in_camera_axes(world_poses: NDArray, world_to_camera: list[Rotation]) -> NDArray:
    """Return a copy of poses (T, 72) in which each root is rotated into its frame's camera."""
    poses = world_poses.copy()
    roots = Rotation.concatenate(world_to_camera) * Rotation.from_rotvec(poses[:, :3])
    poses[:, :3] = roots.as_rotvec()
    return poses
