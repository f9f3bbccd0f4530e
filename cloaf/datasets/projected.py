"""The keypoints of known poses, seen through random cameras. They teach a lifter depth without any image.

All draws come from torch's generator on the CPU, which a run seeds anew for each batch.
"""

from typing import NamedTuple

import numpy as np
import roma
import torch
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor
from torch.nn.functional import normalize, pad

from cloaf.body.model import Body
from cloaf.body.skeleton import HIP_KEYPOINTS, SHARED_JOINTS, limbs_of_joints, mirror_poses
from cloaf.datasets.boxes import BOX_MARGIN
from cloaf.datasets.crops import Sample
from cloaf.datasets.detector_noise import random_mask, simulate_detections
from cloaf.datasets.motions import sample_clips
from cloaf.poses.motions import read_clips
from cloaf.settings import Settings, UserPath

# The poses.
SAMPLED_CLIPS = 1000
SAMPLED_CLIP_FRAMES = 30
FRAME_SPACING_RADIANS = 0.3
BETA_DEVIATION = 0.8

# The probabilities that limbs are borrowed from a second pose.
BORROW_BOTH_ARMS = 0.2
BORROW_ONE_ARM = 0.1
BORROW_LEG_OR_HEAD = 0.08
# The probabilities that one limb mirrors its twin. People lift, hang and jump with both sides alike.
SYMMETRIC_ARMS = 0.35
SYMMETRIC_LEGS_TOO = 0.6

# The camera's place, in metres.
DISTANCE_RANGE_M = (1.6, 10.0)
"""For a person who is in view from head to foot. Its logarithm is uniform."""
MEAN_HEIGHT_M = 0.4
HEIGHT_DEVIATION_M = 0.6
"""The height is counted from the middle of the person."""
ELEVATION_DEVIATION = 0.12
"""In radians. It is added to the angle that the height gives, for cameras that are far above or below."""

# The camera's rotation, in radians.
FOLLOWED_ELEVATION = 0.7
"""A photographer pitches the camera by this share of the angle from which they look down on a person."""
AIM_DEVIATION = 0.13
"""Of the angle between the optical axis and the person, in each direction."""
# Some cameras are rolled far, which stands for people who are not upright.
ROLL_DEVIATION = 0.15
WIDE_ROLL_DEVIATION = 1.5
WIDE_ROLL_PROBABILITY = 0.15

# The crop.
TRUNCATION_PROBABILITY = 0.3
"""Of a frame of the motions. The photos' poses are athletes', and would teach that hidden legs are in mid-leap."""
MAX_PADDING_M = 0.3
MIN_EXTENT_M = 0.6
LOG_SIDE_DEVIATION = 0.08
CENTRE_DEVIATION = 0.025
"""As a share of the crop's side."""
STANDING_EXTENT_M = 1.8
MIN_DEPTH_M = 0.3
FOCAL_PIXELS = 1000.0
"""No pixels are drawn, so this only gives the cameras a unit."""


class ProjectionSettings(Settings):
    """The config's `data.projected`."""

    path: UserPath | None = None
    """A folder of motions in AMASS's layout. Without one, poses are drawn from the shipped pose model."""
    count: PositiveInt = 192
    """How many join each batch of images."""
    weight: PositiveFloat = 1.0
    """Of their supervised loss, against the images'."""
    labelled_share: float = Field(default=0.5, ge=0, le=1)
    """The share that are poses labelled in the training photos, if there are any, and not frames of the motions."""
    pose_noise: float = Field(default=0.08, ge=0, le=1)
    """The mean deviation of what is added to each joint's axes, in radians."""


class _Cameras(NamedTuple):
    """A camera for each pose."""

    rotvecs: Float[Tensor, "N 3"]
    """From the axes of a level camera to this one's."""
    rays: Float[Tensor, "N 3"]
    """To the middle of the person, at a depth of one."""
    distances: Float[Tensor, " N"]
    """Of a standing person, in metres."""


class ProjectedPoses:
    """Draws poses from motions and from the labels of photos, and gives what a keypoint detector would find."""

    def __init__(
        self, settings: ProjectionSettings, body: Body, photo_poses: Float[NDArray, "N 72"], full_frame: bool
    ) -> None:
        """The `photo_poses` have their roots in camera axes. Without `full_frame`, each camera faces its person."""
        self.settings = settings
        self.body = body
        self.full_frame = full_frame
        # SMPL's two hand joints come last. They stay with the torso, which is limb 0.
        self.limb_of_joint = torch.from_numpy(np.pad(limbs_of_joints(body.parents)[:SHARED_JOINTS], (0, 2)))

        from_motions = _with_mirror_images(_motion_frames(settings))
        from_photos = _with_mirror_images(photo_poses)
        # Half a turn about x takes the motions' +y, which is up, to the camera's -y.
        from_motions[:, 0] = roma.rotvec_composition([torch.tensor([[np.pi, 0, 0]]), from_motions[:, 0]])
        self.poses = torch.cat([from_motions, from_photos])
        self.num_from_motions = len(from_motions)

        # The motions always keep some probability, since there may be no photos with poses.
        motion_share = 1 - settings.labelled_share + 1e-9
        motion_probabilities = torch.ones(len(from_motions)) * motion_share / len(from_motions)
        photo_probabilities = torch.ones(len(from_photos)) * settings.labelled_share / len(from_photos)
        self.probabilities = torch.cat([motion_probabilities, photo_probabilities])

    def draw(self) -> tuple[Float[Tensor, "N 17 4"], Sample]:
        """Return a batch of keypoints as a `Detection` has them, and their labels. The samples' images are empty."""
        count = self.settings.count
        cameras = _draw_cameras(count, self.full_frame)
        rows = torch.multinomial(self.probabilities, count, replacement=True)
        poses = self._vary(self.poses[rows])
        poses[:, :3] = roma.rotvec_composition([cameras.rotvecs, poses[:, :3]])
        betas = BETA_DEVIATION * torch.randn(count, 10)
        points = self.body.keypoints(poses, betas)
        is_truncated = random_mask(TRUNCATION_PROBABILITY, count) & (rows < self.num_from_motions)
        keypoints, is_in_view, boxes = _project_to_random_crops(points, cameras, is_truncated)

        everyone = torch.ones(count, dtype=torch.bool)
        labels = Sample(
            image=torch.zeros(count, 3, 0, 0, dtype=torch.uint8),
            keypoints2d=torch.cat([keypoints[..., :2], is_in_view[..., None].float()], dim=2),
            keypoints3d=torch.zeros(count, 17, 4),
            pose=poses,
            betas=betas,
            has_pose=everyone,
            has_shape=everyone,
            extra_keypoints2d=torch.zeros(count, 0, 3),
            box=FOCAL_PIXELS * boxes,
            image_size=torch.full((count, 2), FOCAL_PIXELS),
            intrinsics=torch.diag(torch.tensor([FOCAL_PIXELS, FOCAL_PIXELS, 1])).repeat(count, 1, 1),
        )
        return simulate_detections(keypoints, is_in_view), labels

    def _vary(self, poses: Float[Tensor, "N 24 3"]) -> Float[Tensor, "N 72"]:
        """Return poses with some limbs borrowed or mirrored, and with noise on every joint."""
        count = len(poses)
        donors = self.poses[torch.multinomial(self.probabilities, count, replacement=True)]
        is_borrowed = _draw_borrowed_limbs(count)[:, self.limb_of_joint]
        poses = torch.where(is_borrowed[..., None], donors, poses)

        mirror_images = torch.from_numpy(mirror_poses(poses.flatten(1).numpy())).view_as(poses)
        is_mirrored = _draw_mirrored_limbs(count)[:, self.limb_of_joint]
        poses = torch.where(is_mirrored[..., None], mirror_images, poses)

        deviations = 2 * self.settings.pose_noise * torch.rand(count, 1, 1)
        poses[:, 1:SHARED_JOINTS] += deviations * torch.randn(count, SHARED_JOINTS - 1, 3)
        return poses.flatten(1)


def _motion_frames(settings: ProjectionSettings) -> Float[NDArray, "N 72"]:
    """Return frames that are evenly spaced along each motion's path, so that standing still counts for little."""
    if settings.path:
        clips = read_clips(settings.path)
    else:
        clips = sample_clips(SAMPLED_CLIPS, SAMPLED_CLIP_FRAMES, np.random.default_rng(0))

    frames = []
    for clip in clips:
        steps = np.linalg.norm(np.diff(clip.poses[:, 3:], axis=0), axis=1)
        path_lengths = np.r_[0, steps.cumsum()]
        _, first_of_each_interval = np.unique(path_lengths // FRAME_SPACING_RADIANS, return_index=True)
        frames.append(clip.poses[first_of_each_interval])
    return np.concatenate(frames)


def _with_mirror_images(poses: Float[NDArray, "N 72"]) -> Float[Tensor, "M 24 3"]:
    """Return the poses followed by their mirror images."""
    return torch.from_numpy(np.concatenate([poses, mirror_poses(poses)])).unflatten(1, (24, 3))


def _draw_borrowed_limbs(count: int) -> Bool[Tensor, "N 6"]:
    """Return which limbs of each pose come from another pose, in the order of `LIMB_NAMES`."""
    arms = random_mask(BORROW_BOTH_ARMS, count, 1) | random_mask(BORROW_ONE_ARM, count, 2)
    legs_and_head = random_mask(BORROW_LEG_OR_HEAD, count, 3)
    torso = torch.zeros(count, 1, dtype=torch.bool)
    return torch.cat([torso, legs_and_head, arms], dim=1)


def _draw_mirrored_limbs(count: int) -> Bool[Tensor, "N 6"]:
    """Return which limbs of each pose mirror their twins, in the order of `LIMB_NAMES`."""
    is_left = random_mask(0.5, count, 1)
    arms = torch.cat([is_left, ~is_left], dim=1) & random_mask(SYMMETRIC_ARMS, count, 1)
    legs = arms & random_mask(SYMMETRIC_LEGS_TOO, count, 1)
    neither = torch.zeros(count, 1, dtype=torch.bool)
    return torch.cat([neither, legs, neither, arms], dim=1)


def _draw_cameras(count: int, full_frame: bool) -> _Cameras:
    """Return cameras on any side of the person. With `full_frame`, the person is not always in the middle."""
    nearest, farthest = np.log(DISTANCE_RANGE_M)
    distances = torch.empty(count).uniform_(nearest, farthest).exp()
    heights = MEAN_HEIGHT_M + HEIGHT_DEVIATION_M * torch.randn(count)
    elevations = torch.atan(heights / distances) + ELEVATION_DEVIATION * torch.randn(count)

    # What the camera's pitch does not follow of the elevation puts the person low in the picture.
    aims = AIM_DEVIATION * torch.randn(count, 2)
    aims[:, 1] += (1 - FOLLOWED_ELEVATION) * elevations
    aims *= full_frame
    pitch = elevations - aims[:, 1]

    roll = torch.randn(count)
    roll *= torch.where(random_mask(WIDE_ROLL_PROBABILITY, count), WIDE_ROLL_DEVIATION, ROLL_DEVIATION)
    yaw = 2 * np.pi * torch.rand(count)
    return _Cameras(roma.euler_to_rotvec("yxz", [yaw, pitch, roll]), pad(aims.tan(), (0, 1), value=1.0), distances)


def _project_to_random_crops(
    points: Float[Tensor, "N 17 3"], cameras: _Cameras, is_truncated: Bool[Tensor, " N"]
) -> tuple[Float[Tensor, "N 17 3"], Bool[Tensor, "N 17"], Float[Tensor, "N 3"]]:
    """Return keypoints in crop coordinates, a mask of those in view, and each crop's box at a focal length of one.

    The points are in metres and in camera axes, and a keypoint is x, y and its depth from the hips. A crop surrounds
    either all of the person or their upper part.
    """
    count = len(points)
    bottom_edge = _draw_bottom_edges(points[..., 1], is_truncated)
    is_in_view = points[..., 1] <= bottom_edge + 1e-6
    low, high = _extremes(points, is_in_view)
    gap_above_edge = bottom_edge[:, 0] - high[:, 1]
    high[:, 1] += gap_above_edge

    # A photographer who wants only a part of someone comes closer, but not in proportion.
    extent = (high - low)[:, :2].amax(dim=1).clamp_min(MIN_EXTENT_M)
    distances = cameras.distances * (extent / STANDING_EXTENT_M).sqrt()
    in_camera = points - (low + high)[:, None] / 2 + (distances[:, None] * cameras.rays)[:, None]
    projected = in_camera[..., :2] / in_camera[..., 2:].clamp_min(MIN_DEPTH_M)

    low, high = _extremes(projected, is_in_view)
    # The box reaches down to the picture's edge.
    high[:, 1] += gap_above_edge / distances
    # A labelled box is somewhat larger than the keypoints' extent, and a detected one is a little off.
    padded_extent = (high - low).amax(dim=1) + MAX_PADDING_M * torch.rand(count) / distances
    side = BOX_MARGIN * padded_extent.maximum(MIN_EXTENT_M / distances)
    side = (side * (LOG_SIDE_DEVIATION * torch.randn(count)).exp())[:, None]
    centre = (low + high) / 2 + CENTRE_DEVIATION * side * torch.randn(count, 2)

    # Depth is measured along the ray to the person, as a network that sees only the crop must.
    depths = points @ normalize(cameras.rays, dim=1)[..., None] / distances[:, None, None]
    depths = depths - depths[:, HIP_KEYPOINTS].mean(dim=1, keepdim=True)
    keypoints = 2 * torch.cat([projected - centre[:, None], depths], dim=2) / side[:, None]  # A crop's side is 2.
    return keypoints, is_in_view, torch.cat([centre, side], dim=1)


def _extremes(points: Float[Tensor, "N 17 D"], is_in_view: Bool[Tensor, "N 17"]) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest coordinates (N, D) of the points in view."""
    low = points.where(is_in_view[..., None], torch.inf).amin(dim=1)
    high = points.where(is_in_view[..., None], -torch.inf).amax(dim=1)
    return low, high


def _draw_bottom_edges(y: Float[Tensor, "N 17"], is_truncated: Bool[Tensor, " N"]) -> Float[Tensor, "N 1"]:
    """Return where each picture ends, for keypoints with these y coordinates, which grow downwards."""
    count = len(y)
    top = y.amin(dim=1, keepdim=True)
    bottom = y.amax(dim=1, keepdim=True)
    share_in_view = 0.25 + 0.65 * torch.rand(count, 1)  # From a quarter to nine tenths of the person's height.
    return torch.where(is_truncated[:, None], torch.lerp(top, bottom, share_in_view), bottom)
