"""The figures of `cloaf eval` for poses that come from no dataset."""

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.evaluation.evaluator import Evaluator
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import PROTOCOLS
from cloaf.evaluation.reports import Report
from cloaf.evaluation.scoring import score
from cloaf.evaluation.settings import EvaluationSettings


def score_poses(
    body: Body, poses: Float[Tensor, "N 72"], true_poses: Float[Tensor, "N 72"], tracks: NDArray[np.int64]
) -> Report:
    """Return the report of the protocol `body`, with no repair, for consecutive frames of the mean shape."""
    betas = torch.zeros(len(poses), body.num_betas)
    unnamed = np.full(len(poses), "")
    frames = np.arange(len(poses))
    truth = GroundTruth(poses=true_poses, betas=betas, tracks=tracks, frames=frames, genders=unnamed, sequences=unnamed)
    evaluator = Evaluator(PROTOCOLS["body"], body, truth_bodies={"": body})
    return score(evaluator, Estimates(poses=poses, betas=betas), truth, EvaluationSettings(repair="none")).report
