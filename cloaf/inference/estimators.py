"""The two ways from detected people to bodies in camera space: fitting, and a regressor.

Throughout, `stated` is the image's intrinsics (3, 3) in pixels, or None if they are not known.
"""

from dataclasses import replace

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.shapes import convert_build
from cloaf.body.skeleton import NUM_KEYPOINTS, SHARED_JOINTS
from cloaf.datasets.boxes import widen_boxes
from cloaf.datasets.crops import crop
from cloaf.datasets.intrinsics import guess_intrinsics, size_of
from cloaf.hps.camera import (
    CropContext,
    estimate_translation,
    look_at_rotations,
    project,
    to_crop_coordinates,
)
from cloaf.hps.camera_form import CameraCheck
from cloaf.hps.models.lifter import Lifter
from cloaf.hps.regressor import Prediction, Regressor, intrinsics_of, pinhole_of, poses_for, regress
from cloaf.inference.bodies import EstimatedBodies
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.eft import ExemplarTuner
from cloaf.inference.fitting import fit_people
from cloaf.inference.landmarks import POSING_BATCH, pose_landmarks, stack_landmarks
from cloaf.inference.observations import Observations
from cloaf.inference.resting import Resting
from cloaf.inference.smoothing import smooth_poses
from cloaf.inference.track_fitting import fit_track, refine_track
from cloaf.inference.visibility import with_hanging_hips
from cloaf.prior.network import pretrained

REGRESSOR_BATCH = 32


def image_intrinsics(image_shape: tuple[int, ...], stated: NDArray | None) -> Float[Tensor, "3 3"]:
    """Return the camera of a whole image, in pixels. If none is stated, its focal length is the image's diagonal."""
    return torch.from_numpy(guess_intrinsics(size_of(image_shape)) if stated is None else stated).float()


class FittingEstimator:
    """Fits the body to each person's landmarks.

    With the photo regressor's `lifter`, people who have an appearance start from its pose and its build, which suit
    any body with SMPL's skeleton. Otherwise they start from keyposes and the mean shape.
    """

    def __init__(self, body: Body, lifter: Lifter | None = None) -> None:
        self.body = body
        self.lifter = lifter
        self.prior = pretrained()

    def estimate(self, image: NDArray, people: list[DetectedPerson], stated: NDArray | None = None) -> EstimatedBodies:
        """Return a body for each person in an image."""
        return self.estimate_unrelated(people, size_of(image.shape), image_intrinsics(image.shape, stated).numpy())

    def estimate_unrelated(
        self, people: list[DetectedPerson], image_sizes: Float[NDArray, "*N 2"], intrinsics: Float[NDArray, "*N 3 3"]
    ) -> EstimatedBodies:
        """Return a body for each person, from one image or from many. No person's body depends on another's."""
        observed, start = self._observe(people, image_sizes, torch.from_numpy(intrinsics).float())
        return fit_people(self.body, self.prior, observed, start)

    def estimate_track(
        self,
        image_shape: tuple[int, ...],
        people: list[DetectedPerson],
        times: Float[Tensor, " N"],
        stated: NDArray | None = None,
    ) -> EstimatedBodies:
        """Return bodies with one shape and a smooth pose, for one person's detections at times in seconds."""
        observed, start = self._observe(people, size_of(image_shape), image_intrinsics(image_shape, stated))
        if start is None:
            return fit_track(self.body, self.prior, observed, times)
        return refine_track(self.body, self.prior, observed, start, times)

    @torch.no_grad()
    def _observe(
        self, people: list[DetectedPerson], image_sizes: NDArray, intrinsics: Tensor
    ) -> tuple[Observations, Tensor | None]:
        """Return the observations, and the lifter's joint rotations (N, 22, 3, 3) if it can give any."""
        observed = Observations.of(people, intrinsics)
        if self.lifter is None or any(person.appearance is None for person in people):
            return observed, None
        sizes = torch.from_numpy(image_sizes).float().expand(len(people), 2)
        rotations, betas = _lift(self.lifter, people, CropContext(observed.boxes, sizes, observed.intrinsics))

        # The lifted pose is also the 3D evidence, which holds the depths that the 2D keypoints leave free.
        rotations = Resting.of(observed).apply(self.body, rotations)
        landmarks = [pose_landmarks(self.body, batch) for batch in rotations.split(POSING_BATCH)]
        build = convert_build(betas.numpy(), self.lifter.body, self.body)
        return replace(observed, keypoints3d=torch.cat(landmarks), betas=torch.from_numpy(build).float()), rotations


def _lift(lifter: Lifter, people: list[DetectedPerson], context: CropContext) -> tuple[Tensor, Tensor]:
    """Return the lifter's joint rotations (N, 22, 3, 3), with the root's in camera axes, and its betas (N, 10)."""
    device = next(lifter.parameters()).device
    people = [with_hanging_hips(person) for person in people]
    # A `Detection`'s keypoints have a depth before the confidence. The shipped lifter reads the appearance instead.
    in_pixels = np.insert([person.coco_keypoints for person in people], 2, 0, axis=2)
    keypoints = to_crop_coordinates(torch.from_numpy(in_pixels).float(), context.boxes).to(device)
    appearances = torch.from_numpy(np.array([person.appearance for person in people])).to(keypoints)

    predictions = []
    for first in range(0, len(people), POSING_BATCH):
        rows = slice(first, first + POSING_BATCH)
        predictions.append(lifter(keypoints[rows], context.take(rows).to(device), appearances[rows]).prediction)
    rotations = torch.cat([prediction.rotations[:, :SHARED_JOINTS] for prediction in predictions])
    betas = torch.cat([prediction.betas for prediction in predictions])
    return rotations.cpu(), betas.cpu()


class RegressionEstimator:
    """Runs a regressor on each person's crop. With `eft`, it is first fine-tuned on that person's keypoints."""

    def __init__(self, body: Body, network: Regressor, device: torch.device, eft: bool) -> None:
        self.body = body
        self.network = network.to(device).eval()
        self.device = device
        self.tuner = ExemplarTuner(self.network, body) if eft else None
        self.camera_check = CameraCheck(network, body, "--camera")

    @torch.no_grad()
    def estimate(self, image: NDArray, people: list[DetectedPerson], stated: NDArray | None = None) -> EstimatedBodies:
        """Return a body for each person in an image.

        A full-frame regressor answers in the whole image's camera, and any other's bodies are moved into it. Only a
        lone person in an unknown camera keeps the distant one that the regressor presumes, which fits them best.
        """
        network = self.network
        boxes = np.array(
            [widen_boxes(person.box, person.aspect, network.visible_width, network.box_margin) for person in people]
        )
        camera = image_intrinsics(image.shape, stated)
        context = CropContext(
            boxes=torch.from_numpy(boxes).float(),
            image_sizes=torch.from_numpy(size_of(image.shape)).float().repeat(len(people), 1),
            intrinsics=camera.repeat(len(people), 1, 1),
        )
        prediction = self._predict(image, people, boxes, context)
        bodies = EstimatedBodies(
            poses=poses_for(self.body, prediction),
            betas=prediction.betas,
            trans=pinhole_of(network, context).translation(prediction.camera),
            intrinsics=intrinsics_of(network, context),
        )
        if network.full_frame or (stated is None and len(people) == 1):
            return bodies
        return self._change_camera(bodies, self._keypoints2d(bodies), camera)

    @torch.no_grad()
    def join_track(
        self,
        image_shape: tuple[int, ...],
        frames: EstimatedBodies,
        times: Float[Tensor, " N"],
        stated: NDArray | None = None,
    ) -> EstimatedBodies:
        """Return one person's regressed frames with one shape, a smooth pose and the whole image's camera."""
        mean_shape = frames.betas.mean(dim=0).expand(len(frames), -1)
        smoothed = replace(frames, poses=smooth_poses(frames.poses, times), betas=mean_shape)
        intrinsics = image_intrinsics(image_shape, stated)
        batches = []
        for first in range(0, len(frames), POSING_BATCH):
            rows = slice(first, first + POSING_BATCH)
            # The smoothed body is put where the network saw the person.
            keypoints2d = self._keypoints2d(frames.take(rows))
            batches.append(self._change_camera(smoothed.take(rows), keypoints2d, intrinsics))
        return EstimatedBodies.concatenate(batches)

    def _predict(
        self, image: NDArray, people: list[DetectedPerson], boxes: NDArray, context: CropContext
    ) -> Prediction:
        """Return the network's prediction, on the CPU, for the people's boxes (N, 3)."""
        crops = torch.stack([crop(image, box, self.network.image_size) for box in boxes]).to(self.device)
        pixels = stack_landmarks(person.keypoints for person in people)[:, :NUM_KEYPOINTS]
        keypoints = to_crop_coordinates(torch.from_numpy(pixels), torch.from_numpy(boxes)).float()
        if self.tuner is None:
            batches = [slice(first, first + REGRESSOR_BATCH) for first in range(0, len(crops), REGRESSOR_BATCH)]
            parts = [regress(self.network, crops[rows], context.take(rows)) for rows in batches]
        else:
            contexts = [context.take(slice(row, row + 1)).to(self.device) for row in range(len(crops))]
            parts = list(map(self.tuner, crops, keypoints.to(self.device), contexts))
        prediction = Prediction(
            rotations=torch.cat([part.rotations for part in parts]).cpu(),
            betas=torch.cat([part.betas for part in parts]).cpu(),
            camera=torch.cat([part.camera for part in parts]).cpu(),
        )
        if keypoints[..., 2].any():
            self.camera_check.add(prediction, keypoints)
        return prediction

    def _keypoints2d(self, bodies: EstimatedBodies) -> Float[Tensor, "N 17 2"]:
        """Return the bodies' keypoints in pixels."""
        return project(self.body.keypoints(bodies.poses, bodies.betas, bodies.trans), bodies.intrinsics)

    def _change_camera(
        self, bodies: EstimatedBodies, keypoints2d: Float[Tensor, "N 17 2"], camera: Float[Tensor, "3 3"]
    ) -> EstimatedBodies:
        """Return the bodies rotated and moved, so that another camera sees their keypoints at these pixels."""
        intrinsics = camera.expand(len(bodies), 3, 3)
        # The new camera must see each person from the same side, so the root turns with the ray through them.
        centres = keypoints2d.mean(dim=1)
        old_to_new = look_at_rotations(centres, intrinsics) @ look_at_rotations(centres, bodies.intrinsics).mT
        poses = bodies.poses.clone()
        poses[:, :3] = roma.rotmat_to_rotvec(old_to_new @ roma.rotvec_to_rotmat(poses[:, :3]))

        keypoints3d = self.body.keypoints(poses, bodies.betas)
        trans = estimate_translation(keypoints3d, keypoints2d, torch.ones(keypoints2d.shape[:2]), intrinsics)
        return replace(bodies, poses=poses, trans=trans, intrinsics=intrinsics)
