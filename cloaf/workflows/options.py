"""The options that workflows share."""

from cloaf.io.options import Exports, Reading

__all__ = ["Exports", "Reading"]
