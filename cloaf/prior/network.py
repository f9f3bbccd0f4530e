"""The hierarchical encoder and the distance network."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import roma
import torch
from jaxtyping import Float
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, normalize, softplus

from cloaf.body.skeleton import BODY_COLUMNS, SHARED_JOINTS, SMPL_PARENTS, levels
from cloaf.errors import InputError
from cloaf.io.configs import validate
from cloaf.io.weights import read_weights
from cloaf.paths import ASSETS
from cloaf.prior.moments import Moments
from cloaf.settings import Settings

JOINTS = SHARED_JOINTS - 1
"""The part of a pose that the prior sees: neither the root nor the hands."""
PARENTS = np.array(SMPL_PARENTS[1:SHARED_JOINTS]) - 1


class PriorSizes(Settings):
    """The defaults are the released model's."""

    encoder_width: int = Field(default=10, ge=1, le=1024)
    features: int = Field(default=6, ge=1, le=1024)
    hidden: tuple[PositiveInt, ...] = Field(default=(256, 512, 1024, 512, 256, 64), max_length=32)
    moments: bool = False
    """Also keep the training poses' mean and covariance, which denoising and fitting use."""


def quaternions_of(poses: Float[Tensor, "N D"]) -> Float[Tensor, "N 21 4"]:
    if poses.ndim != 2 or poses.shape[1] < BODY_COLUMNS.stop or not poses.is_floating_point():
        raise InputError(f"poses have shape {tuple(poses.shape)}; give axis-angle rows such as (N, 72), root first")
    return roma.rotvec_to_unitquat(poses[:, BODY_COLUMNS].unflatten(1, (JOINTS, 3)))


def _activate(x: Tensor) -> Tensor:
    return softplus(x.clamp_min(-2), beta=10)  # the clamp keeps denormals, which are slow, out of the gradient


class _Level(nn.Module):
    """The two-layer networks of all joints at one depth of the skeleton, run as one batched product."""

    def __init__(self, count: int, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        shapes = (inputs, width), (width, outputs)
        self.weights = nn.ParameterList(torch.randn(count, a, b) * math.sqrt(1.5 / a) for a, b in shapes)
        self.biases = nn.ParameterList(torch.zeros(count, 1, b) for _, b in shapes)

    def forward(self, x: Tensor) -> Tensor:
        return torch.baddbmm(
            self.biases[1], _activate(torch.baddbmm(self.biases[0], x, self.weights[0])), self.weights[1]
        )


class PoseNDF(nn.Module):
    """It knows joints only, not a mesh, so one set of weights serves every body. It follows its input's device."""

    def __init__(self, sizes: PriorSizes) -> None:
        super().__init__()
        self.joints = levels(PARENTS)
        self.above = [np.searchsorted(upper, PARENTS[lower]) for upper, lower in pairwise(self.joints)]
        self.encoder = nn.ModuleList(
            _Level(len(joints), 4 + sizes.features * (level > 0), sizes.encoder_width, sizes.features)
            for level, joints in enumerate(self.joints)
        )
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise((JOINTS * sizes.features, *sizes.hidden, 1)))
        self.moments = Moments(3 * JOINTS) if sizes.moments else None

    def forward(self, quaternions: Float[Tensor, "N 21 4"]) -> Float[Tensor, " N"]:
        """The distance for quaternions in RoMa's order, x y z w. Exactly equal for q and -q."""
        self._follow(quaternions)
        unit = normalize(quaternions, dim=-1)
        # A sign of the first non-zero component from the end, so that a half turn has one spelling too.
        sign = torch.sign((unit.detach().sign() * unit.new_tensor([1, 2, 4, 8])).sum(-1, keepdim=True))
        inputs = 4 * (unit * sign - unit.new_tensor([0, 0, 0, 1])).transpose(0, 1)
        features = [self.encoder[0](inputs[self.joints[0]])]
        for level, joints, above in zip(self.encoder[1:], self.joints[1:], self.above, strict=True):
            features.append(level(torch.cat([inputs[joints], features[-1][above]], -1)))
        x = torch.cat(features).transpose(0, 1).flatten(1)
        for k, layer in enumerate(self.layers):
            x = layer(_activate(x) if k else x)
        return softplus(x[:, 0], beta=30)

    def _follow(self, like: Tensor) -> None:
        own = next(self.parameters())
        if (own.device, own.dtype) != (like.device, like.dtype):
            with torch.inference_mode(False):
                self.to(like.device, like.dtype)

    def squared(self, quaternions: Float[Tensor, "N 21 4"]) -> Float[Tensor, " N"]:
        """Internal: the square of equation 2's distance, whatever the network's own unit."""
        return self(quaternions).square()

    def distance(self, poses: Float[Tensor, "N D"]) -> Float[Tensor, " N"]:
        """How far axis-angle poses are from plausible ones, by the paper's equation 2; differentiable.

        Noise of 0.2 rad on every axis gives about 0.5. The root and the hands play no part.
        """
        with torch.autocast(poses.device.type, enabled=False):
            return self(quaternions_of(poses.to(torch.promote_types(poses.dtype, torch.float32))))


class ReleasedPoseNDF(PoseNDF):
    """The authors' network, with their tensors' names. Its distance is the joints' mean of 1 - |q . q'|."""

    TREE = (-1, -1, -1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 12, 13, 14, 16, 17, 18, 19)
    """It is not SMPL's."""

    def __init__(self) -> None:
        nn.Module.__init__(self)
        sizes, self.moments = PriorSizes(), None

        def joint(parent: int) -> nn.Module:
            first = nn.Linear(4 + sizes.features * (parent >= 0), sizes.encoder_width)
            return nn.ModuleDict(
                {
                    "net": nn.Sequential(
                        first, nn.LeakyReLU(), nn.Linear(sizes.encoder_width, sizes.features), nn.LeakyReLU()
                    )
                }
            )

        self.enc = nn.ModuleDict({"net": nn.ModuleList(map(joint, self.TREE))})
        widths = pairwise((JOINTS * sizes.features, *sizes.hidden, 1))
        self.dfnet = nn.ModuleDict({f"lin{k}": nn.Linear(*pair) for k, pair in enumerate(widths)})

    def forward(self, quaternions: Float[Tensor, "N 21 4"]) -> Float[Tensor, " N"]:
        self._follow(quaternions)
        inputs, features = normalize(quaternions.roll(1, -1), dim=1), list[Tensor]()  # across the joints, as released
        for joint, parent in enumerate(self.TREE):
            own = inputs[:, joint] if parent < 0 else torch.cat([inputs[:, joint], features[parent]], 1)
            features.append(self.enc.get_submodule(f"net.{joint}.net")(own))
        x = torch.cat(features, 1)
        for k, layer in enumerate(self.dfnet.values()):
            x = layer(leaky_relu(x) if k else x)
        return x[:, 0].relu()

    def squared(self, quaternions: Float[Tensor, "N 21 4"]) -> Float[Tensor, " N"]:
        """Internal: for small turns, 1 - cos is half the square."""
        return JOINTS * self(quaternions)


def load(path: str | Path) -> PoseNDF:
    """A prior that `cloaf train` wrote, or the authors' released checkpoint; frozen, and ready to use."""
    weights = read_weights(path)
    if not weights.header and "dfnet.lin0.weight" in weights.tensors:
        network: PoseNDF = ReleasedPoseNDF()
    else:
        weights.expect("prior", None)
        network = PoseNDF(validate(PriorSizes, weights.header["architecture"], path))
    weights.load_into(network)
    return network.eval().requires_grad_(False)


def pretrained() -> PoseNDF:
    """The shipped prior, which has learned from 18 minutes of motion capture and from fits to sports photos."""
    return load(ASSETS / "prior.safetensors")
