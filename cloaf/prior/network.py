"""Pose-NDF's network (section 3.2): a hierarchical encoder of the joints, and an MLP that gives the distance.

`PoseNDF` is the one that cloaf trains. `ReleasedPoseNDF` computes what the authors' checkpoint does.
"""

import math
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
import roma
import torch
from jaxtyping import Float
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import normalize, softplus

from cloaf.body.per_device import PerDevice
from cloaf.body.skeleton import BODY_COLUMNS, SHARED_JOINTS, SMPL_PARENTS, tree_levels
from cloaf.errors import InputError
from cloaf.io.configs import validate
from cloaf.io.weights import read_weights
from cloaf.paths import ASSETS
from cloaf.prior.moments import Moments
from cloaf.prior.released import ReleasedRun, Version, describe_run
from cloaf.settings import Settings

JOINTS = SHARED_JOINTS - 1
"""How many joints the prior sees: neither the root nor the hands."""
PARENTS = np.array(SMPL_PARENTS[1:SHARED_JOINTS]) - 1
"""The paper's tau. It is -1 for the root's children."""
IDENTITY = (0, 0, 0, 1)
"""The quaternion of no rotation, in RoMa's order."""

INPUT_SCALE = 4
"""Quaternions differ from the identity by a few tenths, and the encoder takes them at about unit size."""
HIDDEN_SHARPNESS = 10
OUTPUT_SHARPNESS = 30
"""The betas of softplus. It stands in for ReLU, since projection and the eikonal loss need a smooth gradient."""


class PriorSizes(Settings):
    """The defaults are the released model's."""

    encoder_width: int = Field(default=10, ge=1, le=1024)
    features: int = Field(default=6, ge=1, le=1024)
    hidden: tuple[PositiveInt, ...] = Field(default=(256, 512, 1024, 512, 256, 64), max_length=32)
    moments: bool = False
    """Also keep the training poses' mean and covariance, which denoising and fitting use."""


class PoseNDF(nn.Module):
    """The distance of a pose from the plausible ones.

    It knows joints only, not a mesh, so one set of weights serves every body. It follows its input's device and dtype.
    """

    def __init__(self, sizes: PriorSizes) -> None:
        super().__init__()
        self._levels = tree_levels(PARENTS)
        # For each level but the first, this has where each joint's parent is in the level above.
        self._parent_positions = [np.searchsorted(upper, PARENTS[lower]) for upper, lower in pairwise(self._levels)]
        self.encoder = nn.ModuleList()
        for depth, joints in enumerate(self._levels):
            num_inputs = 4 if depth == 0 else 4 + sizes.features
            self.encoder.append(_LevelEncoder(len(joints), num_inputs, sizes.encoder_width, sizes.features))
        self.layers = nn.ModuleList(_distance_layers(sizes))
        self.moments = Moments(3 * JOINTS) if sizes.moments else None
        self._forget_copies()

    def forward(self, quaternions: Float[Tensor, "N 21 4"]) -> Float[Tensor, " N"]:
        """Return the distance for quaternions in RoMa's order, x y z w. It is exactly equal for q and -q."""
        return self._suited_to(quaternions)._evaluate(quaternions)

    def _evaluate(self, quaternions: Float[Tensor, "N 21 4"]) -> Float[Tensor, " N"]:
        """Return the distance for quaternions that have the weights' device and dtype."""
        canonical = _with_canonical_sign(normalize(quaternions, dim=-1))
        inputs = INPUT_SCALE * (canonical - canonical.new_tensor(IDENTITY))
        inputs = inputs.transpose(0, 1)  # (21, N, 4)

        # Equation 3: a joint's features come from its own rotation and from its parent's features.
        features = [self.encoder[0](inputs[self._levels[0]])]
        for encoder, joints, parents in zip(self.encoder[1:], self._levels[1:], self._parent_positions, strict=True):
            parent_features = features[-1][parents]
            features.append(encoder(torch.cat([inputs[joints], parent_features], dim=-1)))
        embedding = torch.cat(features).transpose(0, 1).flatten(1)

        first_layer, *later_layers = self.layers
        hidden = first_layer(embedding)
        for layer in later_layers:
            hidden = layer(_activation(hidden))
        return softplus(hidden[:, 0], beta=OUTPUT_SHARPNESS)

    def distance(self, poses: Float[Tensor, "N D"]) -> Float[Tensor, " N"]:
        """Return how far axis-angle poses are from plausible ones, by the paper's equation 2. It is differentiable.

        Noise of 0.2 rad on every axis gives about 0.5. The root and the hands play no part.
        """
        # Half precision is too coarse for the small distances of nearly plausible poses.
        dtype = torch.promote_types(poses.dtype, torch.float32)
        with torch.autocast(poses.device.type, enabled=False):
            return self(body_quaternions(poses.to(dtype)))

    def squared(self, quaternions: Float[Tensor, "N 21 4"]) -> Float[Tensor, " N"]:
        """Internal: return the square of equation 2's distance, whatever the network's own unit."""
        return self(quaternions).square()

    def _suited_to(self, like: Tensor) -> "PoseNDF":
        """Return the network with the device and the dtype of a tensor."""
        weight = self._any_weight()
        if weight.device == like.device and weight.dtype == like.dtype:
            return self
        if not weight.requires_grad:
            # Threads may share a frozen prior, as the replicas of `nn.DataParallel` do, so it is never moved in place.
            return self._copies.like(like)
        # A prior in training must get its gradients itself. Weights copied in inference mode could never get any.
        with torch.inference_mode(False):
            return self.to(like.device, like.dtype)

    def _any_weight(self) -> Tensor:
        """Return one of the weights. `parameters()` would not do, since it is empty in a replica."""
        return next(module.weight for module in self.modules() if isinstance(module, nn.Linear))

    def _forget_copies(self) -> None:
        """Start with no copies for other devices. Those of earlier weights would be stale."""
        self._copies = PerDevice(self)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._forget_copies()
        super()._load_from_state_dict(*args, **kwargs)

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        """Internal: freeze or thaw the weights, which may have been trained since they were last copied."""
        self._forget_copies()
        return super().requires_grad_(requires_grad)


class _LevelEncoder(nn.Module):
    """The two-layer networks of all joints at one depth of the skeleton, run as one batched product."""

    def __init__(self, num_joints: int, num_inputs: int, width: int, num_outputs: int) -> None:
        super().__init__()
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        for fan_in, fan_out in pairwise((num_inputs, width, num_outputs)):
            # The variance lies between LeCun's for a linear layer and He's for ReLU.
            self.weights.append(torch.randn(num_joints, fan_in, fan_out) * math.sqrt(1.5 / fan_in))
            self.biases.append(torch.zeros(num_joints, 1, fan_out))

    def forward(self, inputs: Float[Tensor, "J N I"]) -> Float[Tensor, "J N O"]:
        """Return each joint's features."""
        hidden = torch.baddbmm(self.biases[0], inputs, self.weights[0])
        return torch.baddbmm(self.biases[1], _activation(hidden), self.weights[1])


class ReleasedPoseNDF(PoseNDF):
    """The authors' network, with their tensors' names. Its distance is the joints' mean of 1 - |q . q'|."""

    TREE = (-1, -1, -1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 12, 13, 14, 16, 17, 18, 19)
    """The parents with which the weights were trained. They are not SMPL's."""

    def __init__(self, sizes: PriorSizes, run: ReleasedRun) -> None:
        nn.Module.__init__(self)  # It shares the methods of `PoseNDF`, but none of its layers.
        self.version = run.version
        encoders = nn.ModuleList()
        for parent in self.TREE:
            num_inputs = 4 if parent < 0 else 4 + sizes.features
            mlp = nn.Sequential(
                nn.Linear(num_inputs, sizes.encoder_width),
                run.encoder.hidden(),
                nn.Linear(sizes.encoder_width, sizes.features),
                run.encoder.hidden(),
            )
            encoders.append(nn.ModuleDict({"net": mlp}))
        self.enc = nn.ModuleDict({"net": encoders})
        self.dfnet = nn.ModuleDict({f"lin{index}": layer for index, layer in enumerate(_distance_layers(sizes))})
        self.hidden_activation = run.decoder.hidden()
        self.output_activation = run.decoder.output()
        self.moments = None
        self._forget_copies()

    def _evaluate(self, quaternions: Float[Tensor, "N 21 4"]) -> Float[Tensor, " N"]:
        """Return the distance for quaternions in RoMa's order. The authors' code has w first."""
        if self.version == "version2":
            flipped = torch.where(quaternions[..., 3:] < 0, -quaternions, quaternions)
            inputs = normalize(flipped.roll(1, dims=-1), dim=-1)
        else:
            inputs = normalize(quaternions.roll(1, dims=-1), dim=1)  # `main` normalises across the joints.
        features: list[Tensor] = []
        for joint, parent in enumerate(self.TREE):
            joint_inputs = inputs[:, joint] if parent < 0 else torch.cat([inputs[:, joint], features[parent]], dim=1)
            features.append(self.enc.get_submodule(f"net.{joint}.net")(joint_inputs))

        first_layer, *later_layers = self.dfnet.values()
        hidden = first_layer(torch.cat(features, dim=1))
        for layer in later_layers:
            hidden = layer(self.hidden_activation(hidden))
        return self.output_activation(hidden[:, 0])

    def squared(self, quaternions: Float[Tensor, "N 21 4"]) -> Float[Tensor, " N"]:
        """Internal: return the square of equation 2's distance. For a small angle, 1 - cos is half its square."""
        return JOINTS * self(quaternions)


def load(path: str | Path, *, version: Version | None = None) -> PoseNDF:
    """Return a prior that `cloaf train` wrote, or the authors' released checkpoint, frozen and ready to use.

    The authors' checkpoints come from two branches of their code, `main` and `version2`, which compute differently.
    The `config.yaml` beside the file tells which. Without one, name the `version`; a warning says what was assumed.
    """
    weights = read_weights(path)
    is_released = not weights.header and "dfnet.lin0.weight" in weights.tensors
    if is_released:
        num_layers = sum(key.startswith("dfnet.lin") and key.endswith(".weight") for key in weights.tensors)
        hidden = [len(weights.tensors.get(f"dfnet.lin{index}.weight", ())) for index in range(num_layers - 1)]
        sizes = validate(PriorSizes, {"hidden": hidden}, path)
        network: PoseNDF = ReleasedPoseNDF(sizes, describe_run(weights.path, version))
    else:
        weights.expect("prior", None)
        network = PoseNDF(validate(PriorSizes, weights.header["architecture"], path))
    weights.load_into(network)
    return network.eval().requires_grad_(False)


def pretrained() -> PoseNDF:
    """Return the shipped prior, which has learned from 18 minutes of motion capture and from fits to sports photos."""
    return load(ASSETS / "prior.safetensors")


def body_quaternions(poses: Float[Tensor, "N D"]) -> Float[Tensor, "N 21 4"]:
    """Return the joints of axis-angle poses that the prior sees, or raise InputError if these are no such poses."""
    if poses.ndim != 2 or poses.shape[1] < BODY_COLUMNS.stop or not poses.is_floating_point():
        raise InputError(f"poses have shape {tuple(poses.shape)}; give axis-angle rows such as (N, 72), root first")
    return roma.rotvec_to_unitquat(poses[:, BODY_COLUMNS].unflatten(1, (JOINTS, 3)))


def _distance_layers(sizes: PriorSizes) -> list[nn.Linear]:
    """Return the layers of the paper's f^df, which lead from the features of all joints to one number."""
    widths = (JOINTS * sizes.features, *sizes.hidden, 1)
    return [nn.Linear(fan_in, fan_out) for fan_in, fan_out in pairwise(widths)]


def _with_canonical_sign(quaternions: Tensor) -> Tensor:
    """Return whichever of q and -q has a positive last non-zero component. So a half turn has one spelling too."""
    # Each power of two outweighs all the smaller ones together.
    votes = quaternions.detach().sign() * quaternions.new_tensor([1, 2, 4, 8])
    return quaternions * votes.sum(dim=-1, keepdim=True).sign()


def _activation(values: Tensor) -> Tensor:
    """Return a smooth ReLU. The clamp keeps denormals, which are slow, out of the gradient."""
    return softplus(values.clamp_min(-2), beta=HIDDEN_SHARPNESS)
