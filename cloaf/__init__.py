"""Collision-free 3D human pose and shape.

Lengths are in metres and angles in radians. A pose is one axis-angle rotation per joint, in SMPL's joint order.
The names in `__all__` are the public interface. They load on first use, so importing `cloaf` is instant.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name not in ("flow", "hps", "occupancy", "prior", "workflows")]
