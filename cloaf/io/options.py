"""How pose files are read, and what is written beside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What a pose file may not say for itself."""

    body: str | Path | None = None
    """As for `cloaf.load_body`."""
    gender: str | None = None
    """Which model of a folder; by default the file's."""
    relaxed_hands: bool = False
    """The fingers are relative to the model's mean hand, and not to a flat one."""
    up: Literal["y", "z", "camera"] | None = None
    """The file's up axis; by default what its producer implies, or else where the body mostly points."""


@dataclass(frozen=True, kw_only=True)
class Exports:
    """What to write beside the poses."""

    files: Sequence[str | Path] = ()
    """Animations (.bvh, .glb), and before and after as a picture (.png) or a video (.mp4)."""
    meshes: str | Path | None = None
    """A folder for a mesh of every row."""
    mesh_format: Literal["obj", "ply"] = "obj"
