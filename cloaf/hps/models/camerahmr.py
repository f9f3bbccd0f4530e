"""CameraHMR's regressor (Patel and Black, 2025): HMR2.0 whose query token says where in the image the crop is.

Its authors find the focal length with a second network, which is not here.
"""

from typing import Literal

import torch
from jaxtyping import Float
from torch import Tensor, nn

from cloaf.body.skeleton import FINGER_JOINTS, SHARED_JOINTS
from cloaf.hps.camera import CropContext
from cloaf.hps.models.hmr2 import IMAGE_SIZE, SmplHead, TransformerSettings, VisionTransformer, rotations_from_columns
from cloaf.hps.models.layers import (
    BBOX_INFO_SIZE,
    CAMERA_SIZE,
    IMAGENET_MEAN,
    IMAGENET_STD,
    NUM_BETAS,
    POSE_6D_SIZE,
    Normalisation,
    middle_columns,
)
from cloaf.hps.regressor import Prediction, Regressor

SMPL_QUERY_SIZE = BBOX_INFO_SIZE + POSE_6D_SIZE + NUM_BETAS + CAMERA_SIZE
SMPLX_BETAS = 16
FACE_JOINTS = 3


class CameraHMRSettings(TransformerSettings):
    """The sizes of a `CameraHMR`. The defaults are the released ones."""

    kind: Literal["camerahmr"] = "camerahmr"
    family: Literal["smpl", "smplx"] = "smpl"
    """The body that it predicts. `smplx` is the head that was trained on BEDLAM2, for the model with a locked head."""


class CameraHMR(Regressor):
    """The whole network. Its box has no margin and is not widened, though the crop's sides are cut off."""

    image_size = IMAGE_SIZE
    box_margin = 1.0
    needs_context = True
    full_frame = True
    channels_last = True

    def __init__(self, settings: CameraHMRSettings) -> None:
        super().__init__()
        self.family = settings.family
        self.normalise = Normalisation(IMAGENET_MEAN, IMAGENET_STD)
        self.backbone = VisionTransformer(settings)
        if settings.family == "smpl":
            self.smpl_head = _SmplBoxHead(settings, SMPL_QUERY_SIZE)
        else:
            self.smplx_head = _SmplxBoxHead(settings)

    def forward(self, images: Float[Tensor, "N 3 256 256"], context: CropContext) -> Prediction:
        """Return the prediction for RGB crops in [0, 1]."""
        image_tokens = self.backbone(self.normalise(middle_columns(images)))
        head = self.smpl_head if self.family == "smpl" else self.smplx_head
        return head(context.bbox_info, image_tokens)


class _SmplBoxHead(SmplHead):
    """Its query is the box, followed by the mean parameters."""

    def forward(self, bbox_info: Float[Tensor, "N 3"], image_tokens: Float[Tensor, "N T C"]) -> Prediction:
        """Return SMPL's 24 rotations, 10 betas and the camera."""
        means = torch.cat([self.init_body_pose, self.init_betas, self.init_cam], dim=1)
        query = torch.cat([bbox_info, means.expand(len(bbox_info), -1)], dim=1)
        return super().forward(query, image_tokens)


class _SmplxBoxHead(SmplHead):
    """Its query is the box alone, and it also predicts the fingers."""

    def __init__(self, settings: TransformerSettings) -> None:
        super().__init__(settings, BBOX_INFO_SIZE, SHARED_JOINTS + FACE_JOINTS, SMPLX_BETAS)
        self.dechandpose = nn.Linear(settings.head_width, 6 * FINGER_JOINTS)
        self.init_hand_pose = nn.Buffer(torch.eye(3)[:2].flatten().repeat(FINGER_JOINTS))

    def forward(self, bbox_info: Float[Tensor, "N 3"], image_tokens: Float[Tensor, "N T C"]) -> Prediction:
        """Return SMPL-X's 55 rotations, 16 betas and the camera."""
        token = self.transformer(bbox_info, image_tokens)
        prediction = self.read_out(token)
        body = prediction.rotations[:, :SHARED_JOINTS]
        # The head has outputs for the jaw and the eyes, which its authors neither train nor use.
        face = torch.eye(3, device=body.device, dtype=body.dtype).expand(len(body), FACE_JOINTS, 3, 3)
        fingers = rotations_from_columns(self.dechandpose(token) + self.init_hand_pose)
        return prediction._replace(rotations=torch.cat([body, face, fingers], dim=1))
