"""Rebuild assets/kernels.json, the types with which each kernel is called. Run it after changing a kernel's arguments.

It runs a little of everything that is compiled, and notes what numba is asked for.
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from numpy.typing import NDArray

import cloaf
from cloaf import workflows
from cloaf.collision.inside import encloses
from cloaf.io.bodies import OPEN_BODY
from cloaf.native.dispatch import Kernel
from cloaf.native.signatures import LIST_PATH, LIST_VERSION, Signature, signature_of
from cloaf.render.raster import draw_mesh

LEFT_SHOULDER = 16


def hand_in_thigh() -> NDArray[np.float32]:
    """Return one pose (1, 72) that collides."""
    pose = np.zeros((1, 24, 3), np.float32)
    pose[0, LEFT_SHOULDER, 2] = -1.6
    return pose.reshape(1, 72)


def first_run() -> None:
    """Do what `cloaf check` and then `cloaf fix` do with one pose."""
    reading = workflows.Reading(body=OPEN_BODY)
    # The tables are kept in an empty folder, since building them takes kernels too.
    with tempfile.TemporaryDirectory() as folder, patch("cloaf.io.cache.cache_dir", lambda: Path(folder)):
        path = Path(folder, "pose.npz")
        np.savez(path, poses=hand_in_thigh())
        workflows.check_poses(path, reading=reading)
        workflows.fix_poses(path, Path(folder, "fixed.npz"), reading=reading)


def later_runs() -> None:
    """Reach the other kernels: those of gradients, motions, points inside a mesh, and drawing."""
    body = cloaf.load_body(OPEN_BODY)
    pose = torch.from_numpy(hand_in_thigh())
    cloaf.untangle(body, pose.clone().requires_grad_()).poses.sum().backward()
    motion = cloaf.untangle_motion(body, pose * torch.linspace(0.6, 1.0, 5)[:, None])
    cloaf.check(body, motion.poses)
    cloaf.strict_meshes(body, motion.poses[-1:])
    encloses(body.template, body.faces, np.zeros((1, 3)))
    draw_mesh(np.zeros((8, 8, 3), np.uint8), body.template, body.faces, colors=np.ones(3), intrinsics=np.eye(3))


def signatures_used_by(work: Callable[[], None]) -> list[Signature]:
    """Return the signatures that some work is the first in this process to use, in that order."""
    used = []
    compile_kernel = Kernel.compile

    def note_and_compile(kernel: Kernel, argument_types: Any) -> Any:
        """Stand in for the method by which a kernel gets its code."""
        signature = signature_of(kernel, argument_types)
        if argument_types not in kernel.overloads and signature not in used:
            used.append(signature)
        return compile_kernel(kernel, argument_types)

    with patch.object(Kernel, "compile", note_and_compile):
        work()
    return used


def as_lines(signatures: list[Signature]) -> str:
    """Return a JSON list with one signature on each line."""
    return "[\n" + ",\n".join(map(json.dumps, signatures)) + "\n]"


def main() -> None:
    """Write the list."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=LIST_PATH)
    output = parser.parse_args().output
    first = as_lines(signatures_used_by(first_run))
    later = as_lines(signatures_used_by(later_runs))
    output.write_text(f'{{"version": {LIST_VERSION}, "first_run": {first}, "later": {later}}}\n')


if __name__ == "__main__":
    main()
