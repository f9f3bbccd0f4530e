"""Copy a finished run's weights into `cloaf/assets`, in half precision. See docs/assets.md."""

import argparse
from pathlib import Path

from cloaf.io.configs import read_config
from cloaf.io.weights import read_weights, write_weights
from cloaf.paths import ASSETS

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the run's folder")
    run = parser.parse_args().run
    weights = read_weights(run / "model.safetensors")
    is_photo = weights.header["architecture"].get("kind") == "photo"
    # Only matrices: BatchNorm's variances would overflow, and vectors take no room anyway.
    tensors = {
        key: t.half() if t.is_floating_point() and t.ndim > 1 and key != "rest_joints" else t
        for key, t in weights.tensors.items()
        if not (is_photo and key.startswith("backbone."))  # it is frozen, and ships once as movenet.safetensors
    }
    name = weights.header["kind"].replace("regressor", "base_regressor")
    if is_photo:
        name = "photo" if read_config(run / "config.yaml")["model"]["checkpoint"] else "photo_plain"
    write_weights(ASSETS / f"{name}.safetensors", tensors, weights.header)
