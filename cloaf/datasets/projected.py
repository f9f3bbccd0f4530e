"""The keypoints of known poses, seen through random cameras. They teach a lifter depth without any image.

All draws come from torch's generator on the CPU, which a run seeds anew for each batch.
"""

import numpy as np
import roma
import torch
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS, limbs_of_joints, mirror_poses
from cloaf.datasets.boxes import BOX_MARGIN
from cloaf.datasets.crops import Sample
from cloaf.datasets.detector_noise import random_mask, simulate_detections
from cloaf.datasets.motions import sample_clips
from cloaf.datasets.records import HIP_KEYPOINTS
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

# The camera's rotation, in radians. Some cameras are rolled far, which stands for people who are not upright.
MEAN_PITCH = 0.1
PITCH_DEVIATION = 0.25
ROLL_DEVIATION = 0.15
WIDE_ROLL_DEVIATION = 1.5
WIDE_ROLL_PROBABILITY = 0.15

# The crop.
TRUNCATION_PROBABILITY = 0.2
MAX_PADDING_M = 0.3
MIN_EXTENT_M = 0.6
LOG_SIDE_DEVIATION = 0.08
CENTRE_DEVIATION = 0.025
"""As a share of the crop's side."""
LOG_DISTANCE_DEVIATION = 0.3
MIN_LOG_DISTANCE = -0.5
MIN_RELATIVE_DEPTH = 0.3
"""No point is taken to be nearer to the camera than this share of the person's distance."""
IMAGE_PIXELS = 256
"""A projected pose's crop is its whole image. No pixels are drawn, so this only gives its camera a unit."""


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


class ProjectedPoses:
    """Draws poses from motions and from the labels of photos, and gives what a keypoint detector would find."""

    def __init__(
        self, settings: ProjectionSettings, body: Body, photo_poses: Float[NDArray, "N 72"], focal_length: float
    ) -> None:
        """The `photo_poses` have their roots in camera axes. The `focal_length` is in crop sides."""
        self.settings = settings
        self.body = body
        self.focal_length = focal_length
        # SMPL's two hand joints come last. They stay with the torso, which is limb 0.
        self.limb_of_joint = torch.from_numpy(np.pad(limbs_of_joints(body.parents)[:SHARED_JOINTS], (0, 2)))

        from_motions = _with_mirror_images(_motion_frames(settings))
        from_photos = _with_mirror_images(photo_poses)
        # Half a turn about x takes the motions' +y, which is up, to the camera's -y.
        from_motions[:, 0] = roma.rotvec_composition([torch.tensor([[np.pi, 0, 0]]), from_motions[:, 0]])
        self.poses = torch.cat([from_motions, from_photos])

        # The motions always keep some probability, since there may be no photos with poses.
        motion_share = 1 - settings.labelled_share + 1e-9
        motion_probabilities = torch.ones(len(from_motions)) * motion_share / len(from_motions)
        photo_probabilities = torch.ones(len(from_photos)) * settings.labelled_share / len(from_photos)
        self.probabilities = torch.cat([motion_probabilities, photo_probabilities])

    def draw(self) -> tuple[Float[Tensor, "N 17 4"], Sample]:
        """Return a batch of keypoints as a `Detection` has them, and their labels. The samples' images are empty."""
        count = self.settings.count
        poses = self._draw_poses(count)
        betas = BETA_DEVIATION * torch.randn(count, 10)
        points = self.body.keypoints(poses, betas)
        keypoints, is_in_view, focal_lengths = _project_to_random_crops(points, self.focal_length)

        centre = (IMAGE_PIXELS - 1) / 2
        intrinsics = torch.tensor([[0, 0, centre], [0, 0, centre], [0, 0, 1]]).repeat(count, 1, 1)
        intrinsics[:, 0, 0] = intrinsics[:, 1, 1] = IMAGE_PIXELS * focal_lengths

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
            box=torch.tensor([centre, centre, IMAGE_PIXELS]).repeat(count, 1),
            image_size=torch.full((count, 2), float(IMAGE_PIXELS)),
            intrinsics=intrinsics,
        )
        return simulate_detections(keypoints, is_in_view), labels

    def _draw_poses(self, count: int) -> Float[Tensor, "N 72"]:
        """Return varied poses, with their roots in the axes of random cameras."""
        rows = torch.multinomial(self.probabilities, 2 * count, replacement=True)
        poses, donors = self.poses[rows].chunk(2)
        is_borrowed = _draw_borrowed_limbs(count)[:, self.limb_of_joint]
        poses = torch.where(is_borrowed[..., None], donors, poses)

        deviations = 2 * self.settings.pose_noise * torch.rand(count, 1, 1)
        poses[:, 1:SHARED_JOINTS] += deviations * torch.randn(count, SHARED_JOINTS - 1, 3)
        poses[:, 0] = roma.rotvec_composition([_draw_camera_rotations(count), poses[:, 0]])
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


def _draw_camera_rotations(count: int) -> Float[Tensor, "N 3"]:
    """Return the axis-angle rotations of cameras on any side of the person."""
    roll = torch.randn(count)
    roll *= torch.where(random_mask(WIDE_ROLL_PROBABILITY, count), WIDE_ROLL_DEVIATION, ROLL_DEVIATION)
    yaw = 2 * np.pi * torch.rand(count)
    pitch = MEAN_PITCH + PITCH_DEVIATION * torch.randn(count)
    return roma.euler_to_rotvec("yxz", [yaw, pitch, roll])


def _project_to_random_crops(
    points: Float[Tensor, "N 17 3"], focal_length: float
) -> tuple[Float[Tensor, "N 17 3"], Bool[Tensor, "N 17"], Float[Tensor, " N"]]:
    """Return keypoints in crop coordinates, a mask of those in view, and each camera's focal length in crop sides.

    The points are in metres and in camera axes, and a keypoint is x, y and its depth from the hips. A crop surrounds
    either all of the person or their upper part.
    """
    count = len(points)
    bottom_edge = _draw_bottom_edges(points[..., 1])
    is_in_view = points[..., 1] <= bottom_edge + 1e-6
    low = points.where(is_in_view[..., None], torch.inf).amin(dim=1)
    high = points.where(is_in_view[..., None], -torch.inf).amax(dim=1)
    high[:, 1:2] = bottom_edge

    # A labelled box is somewhat larger than the keypoints' extent, and a detected one is a little off.
    extent = (high - low)[:, :2].amax(dim=1) + MAX_PADDING_M * torch.rand(count)
    side = BOX_MARGIN * extent.clamp_min(MIN_EXTENT_M)
    side = side * (LOG_SIDE_DEVIATION * torch.randn(count)).exp()
    centre = (low + high)[:, None] / 2
    offsets = (points - centre) / side[:, None, None] + CENTRE_DEVIATION * torch.randn(count, 1, 3)

    # In crop sides, the camera's distance equals its focal length. Photos are taken from nearer and from further.
    log_distance = (LOG_DISTANCE_DEVIATION * torch.randn(count, 1, 1)).clamp_min(MIN_LOG_DISTANCE)
    distance = focal_length * log_distance.exp()
    relative_depth = (1 + offsets[..., 2:] / distance).clamp_min(MIN_RELATIVE_DEPTH)
    keypoints2d = 2 * offsets[..., :2] / relative_depth  # A crop's side is 2 in its own coordinates.
    depth = 2 * (offsets[..., 2:] - offsets[:, HIP_KEYPOINTS, 2:].mean(dim=1, keepdim=True))
    return torch.cat([keypoints2d, depth], dim=2), is_in_view, distance.flatten()


def _draw_bottom_edges(y: Float[Tensor, "N 17"]) -> Float[Tensor, "N 1"]:
    """Return where each picture ends, for keypoints with these y coordinates, which grow downwards."""
    count = len(y)
    top = y.amin(dim=1, keepdim=True)
    bottom = y.amax(dim=1, keepdim=True)
    is_truncated = random_mask(TRUNCATION_PROBABILITY, count, 1)
    share_in_view = 0.25 + 0.65 * torch.rand(count, 1)  # From a quarter to nine tenths of the person's height.
    return torch.where(is_truncated, torch.lerp(top, bottom, share_in_view), bottom)
