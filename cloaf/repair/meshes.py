"""Meshes with no crossing at all, for batches of poses in torch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.collision.counts import examine
from cloaf.collision.rows import checked_rows
from cloaf.collision.scenes import place_rows
from cloaf.repair.settings import RepairSettings
from cloaf.repair.strict.rows import untangle_meshes


@dataclass(frozen=True)
class StrictMeshes:
    """What `strict_meshes` made, on the device of its poses."""

    vertices: Float[Tensor, "N V 3"]
    """In float32, as they were tested. NaN where a mesh is not strict."""
    strict: Bool[Tensor, " N"]
    """False for a pose that is not clean, and for a mesh that could not be made strict."""
    narrow: tuple[tuple[str, ...], ...]
    """For each row, the joints at whose creases the gap was not reached."""


def strict_meshes(
    body: Body,
    poses: Float[Tensor, "N D"],
    betas: Float[Tensor, "*N B"] | None = None,
    trans: Float[Tensor, "N 3"] | None = None,
    *,
    track_ids: Int[NDArray, " N"] | None = None,
    frame_ids: Int[NDArray, " N"] | None = None,
    up: Literal["y", "z", "camera"] | None = None,
    bodies: Mapping[int, Body] | None = None,
    settings: RepairSettings | None = None,
    **options: Any,
) -> StrictMeshes:
    """Return the meshes of repaired poses, with the few vertices in creases moved until no two triangles meet.

    The rows are a motion, and the offsets change smoothly along it, unless `independent=True`. `gap`, `together` and
    `floor` are kept too. The other arguments are those of `untangle_motion`. There are no gradients.
    """
    settings = replace(settings or RepairSettings(), **options)
    people = checked_rows(body, bodies, poses, betas, track_ids, frame_ids)
    scene = place_rows(people, trans, settings.together, settings.floor, up, fps=None, threads=settings.threads)
    # Moving vertices undoes creases, but not a limb in the body. So only clean poses get a mesh.
    findings = examine(people, scene if settings.in_scene else None, settings.crease, threads=settings.threads)

    vertices = np.full((len(people), len(body.template), 3), np.nan, np.float32)
    strict = np.zeros(len(people), bool)
    narrow: list[tuple[str, ...]] = [()] * len(people)
    for row, mesh in untangle_meshes(scene, findings.clean, settings):
        if mesh.strict:
            vertices[row] = mesh.vertices
            strict[row] = True
            narrow[row] = tuple(body.joint_names[joint] for joint in np.flatnonzero(mesh.narrow))
    device = torch.as_tensor(poses).device
    return StrictMeshes(torch.from_numpy(vertices).to(device), torch.from_numpy(strict).to(device), tuple(narrow))
