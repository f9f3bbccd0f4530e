"""Flows through clean poses. The repair itself is `cloaf.untangle`; here are its fields, and flows of your own."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
