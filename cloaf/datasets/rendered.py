"""Images of a body in collision-free motion, with exact labels."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Literal

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field, NonNegativeInt, PositiveInt
from scipy.spatial.transform import Rotation

from cloaf.body.model import Body
from cloaf.datasets.cache import Built, cached
from cloaf.datasets.motions import sample_clips
from cloaf.datasets.records import Records, box_around
from cloaf.io.cache import file_stamps
from cloaf.io.images import encode_jpeg
from cloaf.native import threaded_map
from cloaf.poses.motions import Clip, motion_files, read_clips
from cloaf.progress import progress_bar
from cloaf.render.raster import draw_mesh
from cloaf.render.scenery import Wardrobe, random_background, random_light, scatter_shapes
from cloaf.repair.untangle import untangle_motion
from cloaf.settings import Settings, UserPath

SHARD_TAKES = 64
"""Takes in one cache file. Finished files survive an interruption."""
ARMS = np.r_[39:45, 48:66]


class Rendering(Settings):
    """Motions are cut into takes. Each take gets a random shape and is made collision-free on it."""

    kind: Literal["rendered"] = "rendered"
    path: UserPath | None = None
    """A folder of motions in AMASS's layout. Without one, takes are drawn from the shipped pose model."""
    takes: PositiveInt | None = None
    """How many takes to draw; by default, all that the motions give."""
    take_frames: PositiveInt = 30
    stride: PositiveInt = 1
    repeats: PositiveInt = 1
    """Passes over the motions, each with new shapes and looks."""
    stills: bool = False
    """A new camera and look for every frame, as training wants. Otherwise a take is a video."""
    views: PositiveInt = 1
    """Renders of each take."""
    pose_noise: float = Field(default=0.0, ge=0, le=1)
    """Radians by which each take's joints are offset, and, times three, the share of takes given others' arms."""
    size: int = Field(default=160, ge=32, le=2048)
    seed: NonNegativeInt = 0


def _takes(settings: Rendering) -> list[Clip]:
    rng, frames = np.random.default_rng(settings.seed), settings.take_frames
    if settings.path is None:
        clips = list(sample_clips(settings.takes or 100, frames * settings.stride, rng))
    else:
        clips = list(read_clips(settings.path))
    takes = [
        Clip(name, strided[at : at + frames].copy())
        for repeat in range(settings.repeats)
        for name, poses in clips
        for strided in [poses[repeat % settings.stride :: settings.stride]]
        for at in range(0, len(strided), frames)
    ]
    if settings.takes and settings.takes < len(takes):
        takes = [takes[i] for i in np.sort(rng.choice(len(takes), settings.takes, replace=False))]
    for _, poses in takes if settings.pose_noise else ():
        if rng.random() < 3 * settings.pose_noise:
            donor = clips[rng.integers(len(clips))].poses
            poses[:, ARMS] = donor[rng.integers(len(donor)), ARMS]
        poses[:, 3:66] += rng.normal(0, settings.pose_noise * 2 * rng.random(), 63)
    return takes


def photograph(
    body: Body, wardrobe: Wardrobe, vertices: NDArray, keypoints: NDArray, size: int, look: list[int]
) -> tuple[bytes, NDArray, NDArray, Rotation]:
    """An image, its crop box, the keypoints in pixels, and the camera's rotation. `look` seeds all but the pose."""
    rng = np.random.default_rng(look)
    yaw, pitch, roll = rng.uniform(-np.pi, np.pi), rng.normal(0.1, 0.2), rng.normal(0, 0.05)
    camera = Rotation.from_euler("yxz", [yaw, np.pi + pitch, roll])
    matrix = camera.as_matrix()
    vertices, keypoints = vertices @ matrix.T, keypoints @ matrix.T
    sparse = vertices[::7]
    shift = np.array([0, 0, rng.uniform(3.0, 9.0)]) - (sparse.min(0) + sparse.max(0)) / 2
    vertices, keypoints, sparse = vertices + shift, keypoints + shift, sparse + shift
    *centre, side = box_around(sparse[:, :2] / sparse[:, 2:])
    focal = size / (1.15 * side)  # room around the crop, for augmentation
    intrinsics = np.array([[focal, 0, 0], [0, focal, 0], [0, 0, 1]])
    intrinsics[:2, 2] = (size - 1) / 2 - focal * np.array(centre)

    image = random_background(2 * size, rng)
    doubled = np.array([[2, 0, 0.5], [0, 2, 0.5], [0, 0, 1]]) @ intrinsics
    draw_mesh(image, vertices, body.faces, wardrobe.colors(rng), doubled, light=random_light(rng))
    scatter_shapes(image, int(rng.choice(4, p=[0.6, 0.2, 0.1, 0.1])), 0.25, rng)
    small = np.asarray(cv2.resize(image, (size, size), interpolation=cv2.INTER_AREA), np.uint8)
    pixels = (keypoints / keypoints[:, 2:]) @ intrinsics.T
    return encode_jpeg(small, int(rng.integers(70, 96))), np.r_[[(size - 1) / 2] * 2, side * focal], pixels, camera


def _render_take(body: Body, settings: Rendering, number: int, take: Clip) -> Iterator[Built]:
    betas = np.random.default_rng([settings.seed, number]).normal(size=10).clip(-2.5, 2.5).astype(np.float32)
    shape = torch.from_numpy(betas)
    repaired = untangle_motion(body, torch.from_numpy(take.poses), shape, start="previous", restarts=0, threads=1)
    frames = np.flatnonzero(repaired.status != "failed")
    poses, wardrobe = repaired.poses[frames], body.derived("wardrobe", lambda: Wardrobe(body))
    vertices, keypoints = body.pose(poses, shape).vertices.numpy(), body.keypoints(poses, shape).numpy()
    for view in range(settings.views if len(frames) else 0):
        looks = ([settings.seed, number, view, 1 + int(frame) * settings.stills] for frame in frames)
        shots = (
            photograph(body, wardrobe, mesh, points, settings.size, look)
            for mesh, points, look in zip(vertices, keypoints, looks, strict=True)
        )
        images, boxes, pixels, cameras = zip(*shots, strict=True)
        labels = poses.numpy().copy()
        labels[:, :3] = (Rotation.concatenate(cameras) * Rotation.from_rotvec(labels[:, :3])).as_rotvec()
        records = Records.of(
            [f"{take.name}/{number}_{view}_{frame}" for frame in frames],
            boxes,
            body.mesh_id,
            {"no clean pose on its shape": len(take.poses) - len(frames)},
            keypoints2d=pixels,
            pose=labels,
            betas=betas,
            sequence=[take.name] * len(frames),
            track=-1 if settings.stills else 0,
            frame=frames,
        )
        yield records, list(images)


def rendered_shards(body: Body, settings: Rendering) -> list[tuple[Records, Path]]:
    """The dataset's cache files, rendering those that are missing."""
    takes = _takes(settings)
    stamp = [settings.path and file_stamps(motion_files(settings.path)), body.template.sum(), body.shapedirs.sum()]
    options = settings.model_dump(include=set(Rendering.model_fields) - {"path"})
    identity = [options, settings.path and settings.path.resolve(), body.mesh_id]

    def build(first: int) -> Built:
        parts: list[Built] = [(Records.of([], []), [])]
        numbers = range(first, min(first + SHARD_TAKES, len(takes)))
        for views in threaded_map(lambda n: list(_render_take(body, settings, n, takes[n])), numbers):
            parts += views
            bar.update(max(1, first + 1 - bar.n))
        return Records.join([records for records, _ in parts]), [image for _, images in parts for image in images]

    with progress_bar(len(takes), "render", "take") as bar:
        return [cached([identity, first], stamp, partial(build, first)) for first in range(0, len(takes), SHARD_TAKES)]
