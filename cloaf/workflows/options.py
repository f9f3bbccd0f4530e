"""The options that workflows share, under the names that `cloaf.workflows` exports."""

from cloaf.export.options import Exports
from cloaf.poses.options import Reading

__all__ = ["Exports", "Reading"]
