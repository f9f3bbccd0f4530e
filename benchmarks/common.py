"""What the benchmarks share. Run one from the repository's root, as in `python -m benchmarks.repair hard`."""

import argparse
import json
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

import cloaf
from cloaf.body.model import Body
from cloaf.poses.motions import read_clips
from tests.reference import Referee, meeting

DATA = Path("data")
DRIFT_RAD = 0.1
DRIFT_SIGMA_FRAMES = 8
JITTER_RAD = 0.015


def main(*parts: Callable[[], None]) -> None:
    """Run the parts that are named on the command line, or all of them. Each starts from the same seed."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}")
    for name in parser.parse_args().parts or by_name:
        torch.manual_seed(0)
        by_name[name]()


def report(name: str, **figures: Any) -> None:
    """Print a name and its figures on one line, as JSON. Floats and tensors keep four significant digits."""
    rounded = {
        key: value if isinstance(value, str | int | list) else float(f"{float(value):.4g}")
        for key, value in figures.items()
    }
    print(name, json.dumps(rounded), flush=True)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of one call, and the seconds that it took by the clock."""
    began = time.perf_counter()
    result = work()
    return result, time.perf_counter() - began


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """Return the shortest time of several calls, after one that warms the caches."""
    work()
    return min(timed(work)[1] for _ in range(repeats))


def libigl_seconds(body: Body, poses: Tensor) -> float:
    """Return the time that libigl's self-intersection test takes for one posed mesh. It tests creases too."""
    meshes = body.pose(poses.double()).vertices.numpy()
    return seconds(lambda: [meeting(mesh, body.faces) for mesh in meshes], repeats=1) / len(meshes)


def peak_megabytes() -> float:
    """Return this process's peak resident memory. It works on Linux only."""
    status = Path("/proc/self/status").read_text()
    kilobytes = status.partition("VmHWM:")[2].split()[0]
    return int(kilobytes) / 1024


def in_new_process(work: Callable[..., None], *arguments: object) -> None:
    """Call a benchmark's function in a fresh interpreter, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        pool.submit(work, *arguments).result()


def hard_poses() -> Float[Tensor, "200 72"]:
    """Return the noisy test frames that collide deeply."""
    return torch.from_numpy(np.load(DATA / "hard_poses.npz")["poses"])


def clips(split: str = "test") -> list[Float[Tensor, "T 72"]]:
    """Return the poses of each motion of a split."""
    return [torch.from_numpy(clip.poses) for clip in read_clips(DATA / "motion" / split)]


def drifting(poses: Float[Tensor, "T 72"], rng: np.random.Generator) -> Float[Tensor, "T 72"]:
    """Return a motion with a regressor's errors, slow drift and jitter, on every joint but the two hands."""
    # The filter's ends are cut off, since it reflects the noise there.
    margin = 30
    white_noise = rng.normal(size=(len(poses) + 2 * margin, 66))
    drift = gaussian_filter1d(white_noise, DRIFT_SIGMA_FRAMES, axis=0)[margin:-margin]
    errors = DRIFT_RAD * drift / drift.std() + rng.normal(0, JITTER_RAD, drift.shape)
    return poses + torch.from_numpy(np.pad(errors, ((0, 0), (0, 6)))).float()


def acceleration(vertices: Float[Tensor, "T V 3"]) -> float:
    """Return the sum of one person's vertex accelerations, in metres per frame squared. NaN frames are left out."""
    return float(vertices.diff(n=2, dim=0).norm(dim=-1).nansum())


def percent(mask: Tensor) -> float:
    """Return the share of a mask that is true, in per cent."""
    return 100 * float(mask.float().mean())


def count_colliding(body: Body, poses: Tensor, betas: Tensor | None = None) -> int:
    """Return how many poses collide by `cloaf.check`."""
    return int((~cloaf.check(body, poses, betas).clean).sum())


def count_colliding_by_libigl(referee: Referee, poses: Tensor, betas: Tensor | None = None) -> int:
    """Return how many poses collide by `smplx` and libigl, which share no code with the product."""
    return int(np.count_nonzero(referee.crossings(poses, betas)))
