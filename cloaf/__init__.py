"""Collision-free 3D human pose and shape.

Lengths are in metres and angles in radians. A pose is one axis-angle rotation per joint, in SMPL's joint order.
The names listed in `__all__` are the public interface; they load on first use, so importing `cloaf` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cloaf.errors import InputError

if TYPE_CHECKING:
    from cloaf.body.model import Body
    from cloaf.collision.check import Collisions, check
    from cloaf.flow.untangle import Untangled, untangle, untangle_motion
    from cloaf.hps.inference import Inferred, infer
    from cloaf.io.bodies import load_body

__all__ = [
    "Body",
    "Collisions",
    "Inferred",
    "InputError",
    "Untangled",
    "check",
    "infer",
    "load_body",
    "untangle",
    "untangle_motion",
]
__version__ = "0.1.0"

_HOMES = {
    "Body": "cloaf.body.model",
    "Collisions": "cloaf.collision.check",
    "Inferred": "cloaf.hps.inference",
    "infer": "cloaf.hps.inference",
    "Untangled": "cloaf.flow.untangle",
    "check": "cloaf.collision.check",
    "load_body": "cloaf.io.bodies",
    "untangle": "cloaf.flow.untangle",
    "untangle_motion": "cloaf.flow.untangle",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in ("flow", "hps", "occupancy", "prior"):
        return import_module(f"cloaf.{name}")
    raise AttributeError(f"module 'cloaf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
