"""Flows through clean poses. The repair itself is `cloaf.untangle`; here are its fields, and flows of your own."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cloaf.flow.interpolation import interpolate
    from cloaf.flow.keyposes import choose_keyposes
    from cloaf.flow.neural.flow import NeuralFlow
    from cloaf.flow.neural.learned import load_field
    from cloaf.flow.obstacles import Obstacle
    from cloaf.flow.steering import FlowState, Reach, follow

__all__ = ["FlowState", "NeuralFlow", "Obstacle", "Reach", "choose_keyposes", "follow", "interpolate", "load_field"]
_HOMES = {
    "interpolate": "interpolation",
    "choose_keyposes": "keyposes",
    "load_field": "neural.learned",
    "NeuralFlow": "neural.flow",
    "Obstacle": "obstacles",
}


def __getattr__(name: str) -> Any:
    if name in __all__:  # on first use, so that a plain repair loads none of them
        return getattr(import_module(f"cloaf.flow.{_HOMES.get(name, 'steering')}"), name)
    raise AttributeError(f"module 'cloaf.flow' has no attribute {name!r}")
