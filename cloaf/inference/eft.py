"""Exemplar fine-tuning (Joo et al., 2021): a regressor's own weights, tuned to one example's 2D keypoints."""

import copy

import torch
from jaxtyping import Float, UInt8
from torch import Tensor, nn
from torch.nn.functional import cosine_similarity

from cloaf.body.model import Body
from cloaf.hps.camera import project_to_crop
from cloaf.hps.losses import SupervisedWeights, camera_penalty, keypoints2d_errors
from cloaf.hps.regressor import Prediction, Regressor

STEPS = 20
LEARNING_RATE = 5e-6
GOOD_ENOUGH = 1e-4
SHORTEST_SHIN = 0.0089
WEIGHTS = SupervisedWeights(averaging="spin")
"""EFT averages over SPIN's 49 keypoints, labelled or not, and its weights and threshold presume that."""


class ExemplarTuner:
    def __init__(self, network: Regressor, body: Body) -> None:
        self.original, self.body = network, body
        self.network = copy.deepcopy(network).eval().requires_grad_(True)
        for module in self.network.modules():
            if isinstance(module, nn.modules.batchnorm._BatchNorm):
                module.requires_grad_(False)

    @torch.enable_grad()
    def __call__(self, crop: UInt8[Tensor, "3 S S"], keypoints: Float[Tensor, "17 3"]) -> Prediction:
        """`keypoints` are in crop coordinates, with a confidence. The weights start afresh for every example."""
        self.network.load_state_dict(self.original.state_dict())
        optimiser = torch.optim.Adam([p for p in self.network.parameters() if p.requires_grad], LEARNING_RATE)
        wanted, weights = keypoints[:, :2], keypoints[:, 2].clone()
        shins = wanted[15:17] - wanted[13:15]
        counted = (weights[15:17] > 0) & (weights[13:15] > 0) & (shins.norm(dim=1) > SHORTEST_SHIN)
        weights[[11, 12, 15, 16]] = 0  # labelled hips and ankles are too loose; the shins' directions stand in
        for step in range(STEPS + 1):
            prediction = self.network.predict(crop[None])
            points = self.body.keypoints(prediction.rotations, prediction.betas)
            flat = project_to_crop(points, prediction.camera, self.network.focal_length)[0]
            miss = keypoints2d_errors(flat, torch.cat([wanted, weights[:, None]], 1), WEIGHTS).mean()
            if step == STEPS or miss < GOOD_ENOUGH:
                break
            legs = (counted * (1 - cosine_similarity(flat[15:17] - flat[13:15], shins))).sum()
            scale = WEIGHTS.camera * camera_penalty(prediction.camera).sum()
            optimiser.zero_grad()
            (
                WEIGHTS.keypoints2d * miss + WEIGHTS.shape * prediction.betas.square().mean() + scale + 0.3 * legs
            ).backward()
            optimiser.step()
        return Prediction(*(part.detach() for part in prediction[:3]))
