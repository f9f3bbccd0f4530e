"""Implicit bodies: networks that say whether a point lies inside a posed body, and the losses built on them."""

from cloaf.occupancy.hipnet import HipNet
from cloaf.occupancy.interface import ImplicitBody
from cloaf.occupancy.loading import load, pretrained
from cloaf.occupancy.losses import scene_loss, self_intersection_loss
from cloaf.occupancy.meshing import extract_mesh

__all__ = ["HipNet", "ImplicitBody", "extract_mesh", "load", "pretrained", "scene_loss", "self_intersection_loss"]
