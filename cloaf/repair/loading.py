"""Loading the files that a repair's settings name: the learned field's weights, and the keyposes."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.collision.rows import as_numpy
from cloaf.errors import InputError
from cloaf.io.assets import shipped_keyposes
from cloaf.repair.settings import RepairSettings


def load_settings(settings: RepairSettings, body: BodyArrays) -> RepairSettings:
    """Return the settings as the repair takes them: `keyposes` is an array, and `field` is `direct` or a network."""
    return replace(settings, field=_load_field(settings, body), keyposes=_load_keyposes(settings.keyposes, body))


def _load_field(settings: RepairSettings, arrays: BodyArrays) -> Any:
    """Return `direct`, or the learned field that the settings ask for."""
    if settings.field == "direct":
        return settings.field
    # These import torch, which `cloaf fix` otherwise does without.
    from cloaf.body.model import Body
    from cloaf.flow.learned import field_for, load_field

    body = Body.of(arrays)
    differs_from_default = settings.weights or settings.solver != "dopri5"
    if settings.field == "learned" and differs_from_default:
        return load_field(body, settings.weights, solver=settings.solver)
    return field_for(settings.field, body)


def _load_keyposes(keyposes: Any, body: BodyArrays) -> NDArray:
    """Return axis-angle rows (K, D): the shipped ones for None, and those chosen from its motions for a path."""
    if isinstance(keyposes, str | Path):
        from cloaf.flow.keyposes import keyposes_from

        keyposes = keyposes_from(body, Path(keyposes))
    keyposes = shipped_keyposes() if keyposes is None else as_numpy(keyposes)
    if keyposes.ndim != 2 or keyposes.shape[1] < 3 * SHARED_JOINTS or not np.isfinite(keyposes).all():
        raise InputError(f"keyposes have shape {keyposes.shape} or hold NaN; give axis-angle rows (K, 72)")
    return keyposes
