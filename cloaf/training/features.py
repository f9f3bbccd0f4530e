"""A frozen backbone's features on disk, so that a head trains without running it again."""

from pathlib import Path

import numpy as np
import torch
from jaxtyping import UInt8
from torch import Tensor

from cloaf.hps.models.movenet import Maps, MoveNet
from cloaf.hps.regressor import unit_range
from cloaf.io.atomic import atomic_path
from cloaf.io.cache import bytes_digest
from cloaf.paths import cache_dir

VERSION = 1
CHUNK = 8


class FeatureCache:
    """Files are named after the weights and the crop's pixels, so none can be stale. They hold half precision."""

    def __init__(self, backbone: MoveNet) -> None:
        weights = [tensor.cpu().numpy().tobytes() for tensor in backbone.state_dict().values()]
        self.folder = cache_dir() / "features" / bytes_digest([f"{VERSION} MoveNet".encode(), *weights], 20)
        self.backbone = backbone

    @torch.no_grad()
    def __call__(self, crops: UInt8[Tensor, "N 3 S S"]) -> Maps:
        names = (bytes_digest([pixels], 32) for pixels in crops.contiguous().cpu().numpy())
        paths = [self.folder / name[:2] / f"{name}.npy" for name in names]
        found = {row: values for row, path in enumerate(paths) if (values := _read(path)) is not None}
        missing = [row for row in range(len(paths)) if row not in found]
        if missing:
            with torch.autocast(crops.device.type, enabled=False):
                fresh = [self.backbone(unit_range(some)).packed() for some in crops[missing].split(CHUNK)]
            for row, values in zip(missing, torch.cat(fresh).half().cpu().numpy(), strict=True):
                found[row] = values
                with atomic_path(paths[row]) as scratch, scratch.open("wb") as stream:
                    np.save(stream, values)
        rows = torch.from_numpy(np.stack([found[row] for row in range(len(paths))]))
        return Maps.unpacked(rows.to(crops.device).float())


def _read(path: Path) -> np.ndarray | None:
    try:
        return np.load(path)
    except (OSError, ValueError, EOFError):  # absent or damaged: it is computed again
        return None
