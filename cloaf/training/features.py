"""A frozen backbone's features on disk, so that the layers after it train without running it again."""

from pathlib import Path

import numpy as np
import torch
from jaxtyping import UInt8
from numpy.typing import NDArray
from torch import Tensor

from cloaf.hps.models.movenet import Maps, MoveNet
from cloaf.hps.regressor import unit_range
from cloaf.io.atomic import atomic_path
from cloaf.io.cache import bytes_digest
from cloaf.paths import cache_dir, cache_places

VERSION = 1
CROPS_PER_PASS = 8


class FeatureCache:
    """Stands in for a backbone, and keeps each crop's features in a file of their own, in half precision.

    The folder is named after the weights, and a file after the crop's pixels, so none can be stale.
    """

    def __init__(self, backbone: MoveNet) -> None:
        self.backbone = backbone
        weights = [tensor.cpu().numpy().tobytes() for tensor in backbone.state_dict().values()]
        key = bytes_digest([f"{VERSION} MoveNet".encode(), *weights], length=20)
        self.folder = cache_places(cache_dir() / "features" / key)[0]

    @torch.no_grad()
    def __call__(self, crops: UInt8[Tensor, "N 3 S S"]) -> Maps:
        """Return the crops' features in float32. Those that the cache lacks are computed and stored."""
        paths = [self._path_for(pixels) for pixels in crops.contiguous().cpu().numpy()]
        features = {row: stored for row, path in enumerate(paths) if (stored := _read_features(path)) is not None}

        missing_rows = [row for row in range(len(paths)) if row not in features]
        if missing_rows:
            for row, computed in zip(missing_rows, self._compute(crops[missing_rows]), strict=True):
                features[row] = computed
                _write_features(paths[row], computed)

        rows = torch.from_numpy(np.stack([features[row] for row in range(len(paths))]))
        return Maps.from_rows(rows.to(crops.device).float())

    def _path_for(self, pixels: NDArray[np.uint8]) -> Path:
        """Return the file of one crop. Subfolders by the first two digits keep each folder small."""
        key = bytes_digest([pixels.tobytes()], length=32)
        return self.folder / key[:2] / f"{key}.npy"

    def _compute(self, crops: UInt8[Tensor, "N 3 S S"]) -> NDArray[np.float16]:
        """Return the features (N, F) with a row for each crop, rounded as they are stored."""
        # Runs of any precision share the files, so the backbone always runs in float32.
        with torch.autocast(crops.device.type, enabled=False):
            chunks = [self.backbone(unit_range(chunk)).to_rows() for chunk in crops.split(CROPS_PER_PASS)]
        return torch.cat(chunks).half().cpu().numpy()


def _read_features(path: Path) -> NDArray[np.float16] | None:
    """Return one crop's features, or None if their file is absent or damaged."""
    try:
        return np.load(path)
    except (OSError, ValueError, EOFError):
        return None


def _write_features(path: Path, features: NDArray[np.float16]) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        np.save(stream, features)
