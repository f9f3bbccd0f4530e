"""Pose-NDF (Tiwari et al., 2022): the distance of a pose from the plausible ones, and what it can be used for."""

from cloaf.prior.denoising import denoise
from cloaf.prior.network import PoseNDF, load, pretrained
from cloaf.prior.projection import Projected, interpolate, project, sample

__all__ = ["PoseNDF", "Projected", "denoise", "interpolate", "load", "pretrained", "project", "sample"]
