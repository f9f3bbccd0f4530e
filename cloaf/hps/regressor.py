"""What a regressor takes and gives."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import roma
import torch
from jaxtyping import Float, UInt8
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.body.skeleton import SMPL_JOINTS
from cloaf.datasets.boxes import BOX_MARGIN
from cloaf.errors import InputError
from cloaf.hps.camera import CameraForm, CropContext, DistantCamera, Pinhole, convert_camera, crop_intrinsics
from cloaf.hps.outputs import check_outputs, warn_of_other_body


class Prediction(NamedTuple):
    """The body's parameters and the weak-perspective camera of each crop in a batch."""

    rotations: Float[Tensor, "N J 3 3"]
    """Each joint's rotation relative to its parent; the root's is in camera axes (+x right, +y down, +z away).
    J is 24 for SMPL, 52 for SMPL-H, 55 for SMPL-X, or the 22 that they share. Fingers are relative to flat hands."""
    betas: Float[Tensor, "N B"]
    """Any number of them, as `Body.pose` takes them."""
    camera: Float[Tensor, "N 3"]
    """Scale s and shift t in metres: a point X of the posed body lands near s (X + t) in the crop's [-1, 1]."""
    heatmaps: Float[Tensor, "N 17 H W"] | None = None
    """Optionally, logits over the crop for where each COCO keypoint is, which training then supervises."""

    @property
    def poses(self) -> Float[Tensor, "N D"]:
        """The rotations as axis-angle rows (N, 3 J), in radians."""
        return roma.rotmat_to_rotvec(self.rotations).flatten(1)


class Regressor(nn.Module):
    """A network from a square crop around a person to that person's pose, shape and camera."""

    image_size: int = 224
    """The side of the crops, in pixels."""
    box_margin: float = BOX_MARGIN
    """The side of a crop's box, over the longer side of the tight rectangle around the person."""
    visible_width: float = 1.0
    """The share of the crop's width that the network looks at. A wide person's crop is enlarged to fit in it."""
    needs_context: bool = False
    """Whether `forward` takes a second argument: the `CropContext` with each crop's box, image size and intrinsics."""
    full_frame: bool = False
    """Whether the body is in the whole image's camera, as CLIFF's is, and not in a distant one that faces the crop."""
    focal_length: float = 5000 / 224
    """The distant camera's focal length, in crop sides. The default is SPIN's."""
    camera_form: CameraForm = "s(X+t)"
    """What `forward`'s camera means. `predict` always gives s (X + t)."""
    channels_last: bool = False
    """Whether the crops have their channels last in memory. Convolutions are then faster, but `Tensor.view` fails."""

    def forward(self, images: Float[Tensor, "N 3 S S"], *args: Any, **kwargs: Any) -> Prediction:
        """Return the prediction for RGB crops in [0, 1]. Normalising them is the network's business.

        A subclass defines `forward(images)`, or with `needs_context`, `forward(images, context)`.
        """
        raise NotImplementedError

    def predict(self, crops: Tensor, context: CropContext | None = None) -> Prediction:
        """Return the prediction for 8-bit crops (N, 3, S, S), in float32 whatever precision the network ran in.

        The `context` must be on the crops' device. A network that does not need it ignores it.
        """
        name = type(self).__name__
        if context is None and requires_context(self):
            raise InputError(f"{name} needs each crop's box and camera; pass a `cloaf.hps.CropContext` with the crops")
        images = unit_range(crops, self.channels_last)
        outputs = self(images, context) if self.needs_context and context is not None else self(images)
        check_outputs(outputs, len(crops), name)

        prediction = Prediction(*(output.float() for output in outputs if output is not None))
        camera = convert_camera(prediction.camera, self.camera_form, "s(X+t)")
        return prediction._replace(camera=camera)


def requires_context(network: Regressor) -> bool:
    """Return whether a network cannot do without a context. It can if that parameter of `forward` has a default."""
    if not network.needs_context:
        return False
    parameters = list(inspect.signature(network.forward).parameters.values())
    return len(parameters) < 2 or parameters[1].default is inspect.Parameter.empty


def unit_range(crops: UInt8[Tensor, "N 3 H W"], channels_last: bool = True) -> Float[Tensor, "N 3 H W"]:
    """Return 8-bit crops as floats in [0, 1], by default with their channels last in memory as cloaf's weights are."""
    layout = torch.channels_last if channels_last else torch.contiguous_format
    return crops.contiguous(memory_format=layout).float() / 255


def regress(
    network: Regressor, crops: Tensor, context: CropContext, predict: Callable[..., Prediction] | None = None
) -> Prediction:
    """Return a network's prediction for 8-bit crops (N, 3, S, S). `predict` stands in for the method of that name.

    The context is passed on only if it is needed, because a subclass's own `predict` may take nothing but crops.
    """
    predict = predict or network.predict
    if network.needs_context:
        return predict(crops, context.to(crops.device))
    return predict(crops)


def poses_for(body: Body, prediction: Prediction) -> Float[Tensor, "N D"]:
    """Return predicted rotations as the axis-angle rows that are scored and saved, with a column for each of a body's.

    SMPL's 24 rotations stay 72 wide on any body, as fitted poses are.
    """
    warn_of_other_body(body, prediction.rotations, prediction.betas)
    if prediction.rotations.shape[1] == SMPL_JOINTS:
        return prediction.poses
    return body.joint_rotvecs(prediction.poses).flatten(1)


def pinhole_of(network: Regressor, context: CropContext) -> Pinhole:
    """Return the camera in which a network places the bodies of some crops."""
    return context if network.full_frame else DistantCamera(network.focal_length)


def intrinsics_of(network: Regressor, context: CropContext) -> Float[Tensor, "N 3 3"]:
    """Return the intrinsics of that camera, in the whole images' pixels."""
    return context.intrinsics if network.full_frame else crop_intrinsics(context.boxes, network.focal_length)
