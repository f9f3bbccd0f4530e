"""The settings for what is written beside the poses."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Exports:
    """What to write beside the poses."""

    files: Sequence[str | Path] = ()
    """Animations (.bvh, .glb), and before and after as a picture (.png), a video (.mp4) or a page (.html)."""
    meshes: str | Path | None = None
    """A folder for a mesh of every row."""
    mesh_format: Literal["obj", "ply"] = "obj"
    """The file format of those meshes."""
    strict: bool = False
    """Whether to move the vertices in creases until no two triangles of a mesh meet. Only `meshes` can carry that."""
