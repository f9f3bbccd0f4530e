"""HMR's head (Kanazawa et al., 2018), which SPIN, EFT, CLIFF and BEDLAM-CLIFF share."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from cloaf.hps.models.layers import CAMERA_SIZE, INITIAL_CAMERA, NUM_BETAS, NUM_JOINTS, rot6d_to_rotmat, standing_rot6d
from cloaf.hps.regressor import Prediction, Regressor


class IterativeRegressor(Regressor):
    """A regressor whose head refines a mean estimate by iterative error feedback. A subclass brings the features."""

    channels_last = True

    def _create_head(
        self,
        num_features: int,
        num_joints: int = NUM_JOINTS,
        num_betas: int = NUM_BETAS,
        hidden: int = 1024,
        iterations: int = 3,
        dropout: float = 0.5,
        activation: bool = False,
    ) -> None:
        """Add the head's layers. The defaults are SPIN's."""
        self.iterations = iterations
        self.parameter_sizes = [6 * num_joints, num_betas, CAMERA_SIZE]
        self.fc1 = nn.Linear(num_features + sum(self.parameter_sizes), hidden)
        self.fc2 = nn.Linear(hidden, hidden)
        self.between = nn.Sequential(nn.GELU() if activation else nn.Identity(), nn.Dropout(dropout))
        self.decpose = nn.Linear(hidden, 6 * num_joints)
        self.decshape = nn.Linear(hidden, num_betas)
        self.deccam = nn.Linear(hidden, CAMERA_SIZE)
        # An untrained head then stays near the initial estimate.
        for decoder in (self.decpose, self.decshape, self.deccam):
            nn.init.xavier_uniform_(decoder.weight, gain=0.01)
            nn.init.zeros_(decoder.bias)

        # A released checkpoint replaces these by SPIN's mean parameters.
        self.init_pose = nn.Buffer(standing_rot6d(num_joints).reshape(1, -1))
        self.init_shape = nn.Buffer(torch.zeros(1, num_betas))
        self.init_cam = nn.Buffer(torch.tensor([INITIAL_CAMERA]))

    def _regress(self, features: Float[Tensor, "N C"]) -> Prediction:
        """Return the head's prediction for some features."""
        initial_estimate = torch.cat([self.init_pose, self.init_shape, self.init_cam], dim=1)
        estimate = initial_estimate.expand(len(features), -1)
        for _ in range(self.iterations):
            estimate = estimate + self._update(features, estimate)
        pose_6d, betas, camera = estimate.split(self.parameter_sizes, dim=1)
        rotations = rot6d_to_rotmat(pose_6d.unflatten(1, (-1, 3, 2)))
        return Prediction(rotations, betas, camera)

    def _update(self, features: Float[Tensor, "N C"], estimate: Float[Tensor, "N P"]) -> Float[Tensor, "N P"]:
        """Return what one iteration of the head adds to the pose, the shape and the camera."""
        hidden = self.between(self.fc1(torch.cat([features, estimate], dim=1)))
        hidden = self.between(self.fc2(hidden))
        return torch.cat([self.decpose(hidden), self.decshape(hidden), self.deccam(hidden)], dim=1)
