"""Training a small regressor, resuming it, evaluating it and running it on a photo, on whichever hardware is given.

`python -m tests.training.lifecycle FOLDER RANK PORT` is one of two processes, as torchrun would start them.
"""

import csv
import json
import os
import sys
from pathlib import Path

import numpy as np

import cloaf
from cloaf.workflows import evaluate, infer_to_folder, train
from tests.hps.wide_angle import FOCAL_LENGTH, corner_person, write_photo

BODIES = {"BoxAware": None, "WholeBody": "open-smplx"}
STEPS = 3


def write_inputs(folder):
    write_photo(folder, corner_person(cloaf.load_body()), count=3)


def config_for(folder, name, **hardware):
    """Return a config that mixes the wide photo with renders, under both collision terms."""
    photo = {"kind": "coco", "path": str(folder / "coco.json"), "images": str(folder / "photos")}
    return {
        "output": str(folder / name),
        "body": BODIES[name],
        "model": {"architecture": {"kind": "custom", "class_path": f"tests.hps.wide_angle.{name}"}},
        "data": {
            "train": {"photo": photo, "renders": {"kind": "rendered", "takes": 1, "take_frames": 2, "size": 64}},
            "test": photo,
            "augment": {"shift": 0.05},
        },
        "loss": {"cloaf": {"weight": 200, "flow": "neural"}, "coap": {"weight": 0.5}},
        "trainer": {"steps": STEPS, "batch_size": 2, "learning_rate": 0.01, "warmup_steps": 0, "log_every": 1},
        "eval": {"batch_size": 2, "repair": "none", "report": False},
        "hardware": {"accelerator": "cpu", "workers": 0, **hardware},
    }


def train_and_resume(config):
    """Train for one step and then go on to the last, and return the path of the weights."""
    train(config, {"trainer.steps": 1})
    return train(config)


def logged(config, name):
    with Path(config["output"], "metrics.csv").open() as stream:
        return [float(row["value"]) for row in csv.DictReader(stream) if row["name"] == name]


def infer_photo(folder, name, device="cpu"):
    """Run a finished run's weights on the wide photo, and return the arrays that are written."""
    output = folder / name / f"inferred-{device}"
    infer_to_folder(
        folder / "photos",
        output,
        body=BODIES[name],
        checkpoint=folder / name / "model.safetensors",
        class_path=f"tests.hps.wide_angle.{name}",
        boxes=folder / "coco.json",
        focal=FOCAL_LENGTH,
        device=device,
        fix=False,
        meshes=False,
        pictures=False,
    )
    return dict(np.load(output / "poses.npz"))


if __name__ == "__main__":
    folder, rank, port = sys.argv[1:]
    os.environ.update(RANK=rank, LOCAL_RANK=rank, WORLD_SIZE="2", MASTER_ADDR="127.0.0.1", MASTER_PORT=port)
    reports = {}
    for name in BODIES:
        config = config_for(Path(folder), name, devices=2)
        train_and_resume(config)
        reports[name] = evaluate(config)
    print(json.dumps(reports))
