"""Copy a finished run's weights into `cloaf/assets`, in half precision. See docs/assets.md."""

import argparse
from pathlib import Path

from torch import Tensor

from cloaf.io.configs import read_config
from cloaf.io.weights import read_weights, write_weights
from cloaf.paths import ASSETS


def halved(key: str, tensor: Tensor) -> Tensor:
    """Return a weight matrix in half precision, and any other tensor as it is."""
    # BatchNorm's variances would overflow, and vectors take no room anyway. Joints are geometry, and must be exact.
    is_weight_matrix = tensor.is_floating_point() and tensor.ndim > 1 and key != "rest_joints"
    return tensor.half() if is_weight_matrix else tensor


def ship(run: Path) -> None:
    """Write the weights of a run's folder under the name that their kind ships with."""
    weights = read_weights(run / "model.safetensors")
    tensors = {key: halved(key, tensor) for key, tensor in weights.tensors.items()}
    name = weights.header["kind"].replace("regressor", "base_regressor")
    if weights.header["architecture"].get("kind") == "photo":
        # The backbone is frozen, and ships once as movenet.safetensors.
        tensors = {key: tensor for key, tensor in tensors.items() if not key.startswith("backbone.")}
        is_fine_tuned = bool(read_config(run / "config.yaml")["model"]["checkpoint"])
        name = "photo" if is_fine_tuned else "photo_plain"
    write_weights(ASSETS / f"{name}.safetensors", tensors, weights.header)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the run's folder")
    ship(parser.parse_args().run)
