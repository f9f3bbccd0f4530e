"""The CLOAF paper's table 3 on real photos: the recipe `photos`, with its terms switched on and off.

Each run and its report are kept under runs/table3, so the table can be made in several goes or by several processes.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.photos import labelled, network, video_errors
from cloaf.hps import Prediction
from cloaf.hps.models.photo import PhotoRegressor
from cloaf.io.text import write_json
from cloaf.training.features import FeatureCache
from cloaf.training.recipes.catalogue import load_recipe, run_recipe

FOLDER = Path("runs/table3")
STEPS = 200
ROWS = {
    "control": "{cloaf: {weight: 0}, coap: {weight: 0}}",
    "detached": "{cloaf: {target: detached, weight: 400}, coap: {weight: 0}}",
    "differentiable": "{coap: {weight: 0}}",
    "after": "{cloaf: {supervise_after: true}, coap: {weight: 0}}",
    "coap": "{cloaf: {weight: 0}, coap: {weight: 60}}",
    "default": "{}",
}
"""What each row changes under `loss`."""


def measure(row: str, seed: int, steps: int) -> dict[str, Any]:
    folder = FOLDER / f"{row}_{steps}_{seed}"
    if not (path := folder / "test.json").exists():
        words = ["--output", str(folder), "--seed", str(seed), "--loss", ROWS[row], "--data", "{val: null, test: null}"]
        model = network(str(run_recipe(load_recipe(Path("photos"), [*words, "--trainer.steps", str(steps)]))))
        assert isinstance(model, PhotoRegressor)
        features = FeatureCache(model.backbone)

        def predict(crops: Tensor) -> Prediction:
            return model.from_maps(features(crops))

        found: dict[str, Any] = {"videos": video_errors(predict, model.image_size)}
        for dataset in ("lsp", "coco"):
            tests = labelled(dataset)
            found[dataset] = tests.score(tests.predict(model, torch.device("cpu"), run=predict)).report
        write_json(path, found)
    return json.loads(path.read_text())


def print_row(name: str, reports: list[dict[str, Any]]) -> None:
    def figures(found: dict[str, Any]) -> list[float]:
        sets = found["lsp"], found["coco"]
        return [
            *(s["pck"] for s in sets),
            *(100 * s["colliding"] / s["frames"] for s in sets),
            np.mean(found["videos"]),
        ]

    table = np.array([figures(found) for found in reports])
    cells = (f"{column.mean():.1f}" + (f" ± {column.std(ddof=1):.1f}" if len(column) > 1 else "") for column in table.T)
    print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--steps", type=int, default=STEPS)
    args = parser.parse_args()
    print("| | PCK, LSP | PCK, COCO | Colliding, LSP | Colliding, COCO | P-MPJPE, videos |")
    for name in args.rows:
        print_row(name, [measure(name, seed, args.steps) for seed in args.seeds])
