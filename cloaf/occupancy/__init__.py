"""Implicit bodies: networks that say whether a point lies inside a posed body, and the losses built on them."""

from cloaf.occupancy.coap.losses import self_intersection_loss
from cloaf.occupancy.hipnet.network import HipNet
from cloaf.occupancy.interface import ImplicitBody
from cloaf.occupancy.loading import load, pretrained
from cloaf.occupancy.meshing import extract_mesh
from cloaf.occupancy.scene import scene_loss

__all__ = ["HipNet", "ImplicitBody", "extract_mesh", "load", "pretrained", "scene_loss", "self_intersection_loss"]
