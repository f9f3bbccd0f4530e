"""The speed of the check and the repair, in units of libigl's self-intersection test on the same frames.

libigl and IPC Toolkit are given posed meshes, and test creases too. IPC Toolkit stops at the first crossing.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import igl
import ipctk
import numpy as np
import torch

import cloaf
from benchmarks.common import DATA, clips, hard_poses, libigl_seconds, main, report, seconds, timed

DENSE = DATA / "dense_body.npz"
BODIES = {"dense": DENSE, "open": None, "dense SMPL-X": DATA / "dense_smplx.npz"}


def _compare(name: str, body: cloaf.Body) -> None:
    motions, hard = clips(), hard_poses()
    frames = torch.cat(motions)
    meshes = body.pose(frames[::100].double()).vertices.numpy()
    other = ipctk.CollisionMesh(meshes[0], igl.edges(body.faces), body.faces)
    ipctk.set_num_threads(1)

    def with_gradient(poses: torch.Tensor) -> None:
        cloaf.untangle(body, poses.clone().requires_grad_(), threads=1).poses.sum().backward()

    libigl = partial(libigl_seconds, body, frames[::100])
    with_gradient(hard[:2])
    colliding, before = int((~cloaf.check(body, frames).clean).sum()), libigl()
    check = seconds(partial(cloaf.check, body, frames, threads=1), 1) / len(frames)
    motion = timed(lambda: [cloaf.untangle_motion(body, poses, threads=1) for poses in motions])[1] / colliding
    alone, unit = timed(partial(with_gradient, hard))[1] / len(hard), (before + libigl()) / 2
    report(
        name,
        libigl_ms=1e3 * unit,
        ipctk_ms=1e3 * seconds(lambda: [ipctk.has_intersections(other, mesh) for mesh in meshes], 1) / len(meshes),
        check_ms=1e3 * check,
        check_speedup=unit / check,
        motion_frame_units=motion / unit,
        hard_pose_units=alone / unit,
    )


def bodies() -> None:
    for name, path in BODIES.items():
        _compare(name, cloaf.load_body(path))


def threads() -> None:
    """One long motion: the clips one after another."""
    body, poses = cloaf.load_body(DENSE), torch.cat(clips())
    cloaf.untangle_motion(body, hard_poses()[:2])
    one, two = (timed(partial(cloaf.untangle_motion, body, poses, threads=count))[1] for count in (1, 2))
    report("threads", one_s=one, two_s=two, speedup=one / two)


def commands() -> None:
    """From start to end, first with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "one.npz"), poses=hard_poses()[:1].numpy(), betas=np.zeros(10))
        run = partial(subprocess.run, env={**os.environ, "CLOAF_CACHE": folder}, capture_output=True)
        check, fix = ([sys.executable, "-m", "cloaf", name, path, "--body", DENSE] for name in ("check", "fix"))
        first_check, then_fix = (timed(partial(run, words))[1] for words in (check, [*fix, "-o", f"{folder}/out.npz"]))
        ratio = seconds(partial(run, check)) / seconds(partial(run, [sys.executable, "-c", "import torch"]))
        report("commands", first_check_s=first_check, then_first_fix_s=then_fix, check_in_torch_imports=ratio)


def scaling() -> None:
    """Each length in a process of its own, so that the peak memory is its own."""
    script = """
import sys, torch, cloaf
from benchmarks.common import *
body, poses = cloaf.load_body(DATA / "dense_body.npz"), clips()[4]
cloaf.untangle_motion(body, poses[:100])
poses = torch.cat([poses, poses.flip(0)] * int(sys.argv[1]))
report(f"{len(poses)} frames", seconds=timed(lambda: cloaf.untangle_motion(body, poses))[1], peak_mb=peak_megabytes())
"""
    for repeats in (1, 10):
        subprocess.run([sys.executable, "-c", script, str(repeats)], check=True)


if __name__ == "__main__":
    main(bodies, threads, commands, scaling)
