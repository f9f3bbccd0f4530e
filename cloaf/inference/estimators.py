"""From sightings to bodies in camera space: by fitting, or by a regressor."""

from dataclasses import replace

import numpy as np
import roma
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.datasets.crops import crop
from cloaf.datasets.records import widened
from cloaf.errors import InputError
from cloaf.hps.camera import crop_cameras, in_crops, pinhole, placed, project, towards, translation
from cloaf.hps.camera_form import CameraCheck
from cloaf.hps.models.lifter import Lifter
from cloaf.hps.regressor import Prediction, Regressor
from cloaf.inference.bodies import Bodies, landmarks_in_batches
from cloaf.inference.eft import ExemplarTuner
from cloaf.inference.fitting import (
    LANDMARKS,
    Observations,
    fit_people,
    fit_track,
    refine_track,
    smoothed_poses,
)
from cloaf.inference.people import DetectedPerson, stacked
from cloaf.prior.network import pretrained

BATCH = 32


def whole_image_camera(shape: tuple[int, ...], focal: float | None) -> Tensor:
    """(3, 3). Without a known focal length, the image's diagonal stands in, which is a view of 53 degrees."""
    height, width = shape[:2]
    return pinhole(
        torch.tensor([float(focal or np.hypot(height, width))]), torch.tensor([[width - 1.0, height - 1]]) / 2
    )[0]


class Fitter:
    """With a `lifter`, people who have depths start from its pose, which suits any body with SMPL's skeleton."""

    def __init__(self, body: Body, focal: float | None, lifter: Lifter | None = None) -> None:
        self.body, self.focal, self.prior, self.lifter = body, focal, pretrained(), lifter

    @torch.no_grad()
    def _lifted(self, seen: Observations, people: list[DetectedPerson]) -> tuple[Observations, Tensor | None]:
        if self.lifter is None or any(person.depths is None for person in people):
            return seen, None
        looks = torch.tensor(
            np.array(
                [np.insert(np.asarray(p.keypoints)[:17], 2, 2 * np.asarray(p.depths) / p.box[2], 1) for p in people]
            )
        )
        looks = in_crops(looks.float(), seen.boxes).to(self.lifter.standing.device)
        rotations = torch.cat(
            [self.lifter(some).prediction.rotations[:, :SHARED_JOINTS].cpu() for some in looks.split(256)]
        )
        rotations[:, 0] = towards(seen.boxes[:, :2], seen.intrinsics) @ rotations[:, 0]
        solid = landmarks_in_batches(self.body, rotations, torch.zeros(len(people), 0))[:, LANDMARKS]
        return replace(seen, solid=solid), rotations

    def people(self, image: NDArray, people: list[DetectedPerson]) -> Bodies:
        seen = Observations.of(people, whole_image_camera(image.shape, self.focal))
        return fit_people(self.body, self.prior, *self._lifted(seen, people))

    def track(self, shape: tuple[int, ...], people: list[DetectedPerson], times: Tensor) -> Bodies:
        seen, start = self._lifted(Observations.of(people, whole_image_camera(shape, self.focal)), people)
        if start is None:
            return fit_track(self.body, self.prior, seen, times)
        return refine_track(self.body, self.prior, seen, start, times)


class Regression:
    def __init__(self, body: Body, focal: float | None, network: Regressor, device: torch.device, eft: bool) -> None:
        self.body, self.focal, self.network, self.device = body, focal, network.to(device).eval(), device
        self.tuner = ExemplarTuner(self.network, body) if eft else None
        self.camera_check = CameraCheck(network, body, "--camera")

    def _predict(self, image: NDArray, people: list[DetectedPerson], boxes: NDArray) -> Prediction:
        crops = torch.stack([crop(image, box, self.network.image_size) for box in boxes]).to(self.device)
        known = stacked(person.keypoints for person in people)[:, :17]
        wanted = in_crops(torch.from_numpy(known), torch.from_numpy(boxes)).float()
        if self.tuner is None:
            parts = [self.network.predict(some) for some in crops.split(BATCH)]
        else:
            parts = [self.tuner(*person) for person in zip(crops, wanted.to(self.device), strict=True)]
        prediction = Prediction(
            *(torch.cat(column).cpu() for column in zip(*(part[:3] for part in parts), strict=True))
        )
        if known[..., 2].any():
            self.camera_check.add(prediction, wanted)
        return prediction

    @torch.no_grad()
    def people(self, image: NDArray, people: list[DetectedPerson]) -> Bodies:
        """Each person gets the distant camera that the network presumes, unless the real focal length is known."""
        squares = np.array([widened(person.box, person.aspect, self.network.visible_width) for person in people])
        prediction, boxes = self._predict(image, people, squares), torch.tensor(squares, dtype=torch.float32)
        trans = translation(prediction.camera, self.network.focal_length)
        cameras = crop_cameras(boxes, self.network.focal_length)
        bodies = Bodies(poses=prediction.poses, betas=prediction.betas, trans=trans, intrinsics=cameras)
        return bodies if self.focal is None else self._through(whole_image_camera(image.shape, self.focal), bodies)

    def _through(
        self, camera: Tensor, bodies: Bodies, poses: Tensor | None = None, betas: Tensor | None = None
    ) -> Bodies:
        """The same picture through another camera, optionally with other poses and shapes."""
        cameras, betas = camera.expand(len(bodies.poses), 3, 3), bodies.betas if betas is None else betas
        poses = (bodies.poses if poses is None else poses).clone()
        pixels = project(self.body.keypoints(bodies.poses, bodies.betas, bodies.trans), bodies.intrinsics)
        turn = towards(pixels.mean(1), cameras) @ towards(pixels.mean(1), bodies.intrinsics).mT
        poses[:, :3] = roma.rotmat_to_rotvec(turn @ roma.rotvec_to_rotmat(poses[:, :3]))
        trans = placed(self.body.keypoints(poses, betas), pixels, torch.ones(pixels.shape[:2]), cameras)
        return Bodies(poses=poses, betas=betas, trans=trans, intrinsics=cameras)

    @torch.no_grad()
    def track(self, shape: tuple[int, ...], frames: Bodies, times: Tensor) -> Bodies:
        """One shape, smooth motion, and one camera for a person's frames."""
        poses, betas = smoothed_poses(frames.poses, times), frames.betas.mean(0)
        camera = whole_image_camera(shape, self.focal)
        chunks = np.array_split(np.arange(len(times)), 1 + len(times) // 256)
        return Bodies.concatenate(
            [self._through(camera, frames.take(rows), poses[rows], betas.expand(len(rows), -1)) for rows in chunks]
        )


def device_named(name: str) -> torch.device:
    """A device that exists, from `auto`, `cpu`, `cuda:1` and the like."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except Exception as error:  # each backend has its own way to say that it is absent
        raise InputError(f"the device {name!r} is not available on this machine; pass `--device cpu`") from error
