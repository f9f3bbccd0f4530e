"""What the benchmarks share. Run one from the repository's root, as in `python -m benchmarks.repair hard`."""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from cloaf.body.model import Body
from cloaf.poses.motions import read_clips
from tests.reference import meeting

DATA = Path("data")


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The least of several runs, after one that warms caches."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def libigl_seconds(body: Body, poses: Tensor) -> float:
    """The unit of speed: libigl's self-intersection test of one posed mesh."""
    meshes = body.pose(poses.double()).vertices.numpy()
    return seconds(lambda: [meeting(mesh, body.faces) for mesh in meshes], 1) / len(meshes)


def acceleration(vertices: Tensor) -> float:
    """Summed over the frames (T, V, 3) of one person, without those that are NaN."""
    return float(vertices.diff(2, 0).norm(dim=-1).nansum())


def peak_megabytes() -> float:
    """This process's peak resident memory. Linux only."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def hard_poses() -> Tensor:
    return torch.from_numpy(np.load(DATA / "hard_poses.npz")["poses"])


def clips(split: str = "test") -> list[Tensor]:
    return [torch.from_numpy(clip.poses) for clip in read_clips(DATA / "motion" / split)]


def drifting(poses: Tensor, rng: np.random.Generator) -> Tensor:
    """With a regressor's errors: 0.1 rad of slow drift, and 0.015 of jitter."""
    drift = gaussian_filter1d(rng.normal(size=(len(poses) + 60, 66)), 8, 0)[30:-30]
    return (
        poses
        + torch.from_numpy(
            np.pad(0.1 * drift / drift.std() + rng.normal(0, 0.015, drift.shape), ((0, 0), (0, 6)))
        ).float()
    )


def report(name: str, **figures: Any) -> None:
    rounded = {
        key: float(f"{float(value):.4g}") if not isinstance(value, str | int | list) else value
        for key, value in figures.items()
    }
    print(name, json.dumps(rounded), flush=True)


def main(*parts: Callable[[], None]) -> None:
    """Run the parts that are named on the command line, or all."""
    known = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}")
    for name in parser.parse_args().parts or known:
        torch.manual_seed(0)
        known[name]()
