"""The repair of hands, and strict meshes. libigl judges every result."""

from functools import partial

import igl
import ipctk
import numpy as np
import roma
import torch
from jaxtyping import Float
from torch import Tensor

import cloaf
from benchmarks.common import (
    acceleration,
    clips,
    count_colliding_by_libigl,
    hard_poses,
    libigl_seconds,
    main,
    report,
    timed,
)
from tests.reference import Referee, meeting
from tests.stand_ins import hand_poses

FINGER_JOINTS = slice(25, 55)


def hands() -> None:
    """Check and repair 500 random poses of the open SMPL-X body's hands."""
    body = cloaf.load_body("open-smplx")
    referee = Referee(body)
    poses = hand_poses(500, seed=1)
    collisions = cloaf.check(body, poses)
    num_colliding = int((~collisions.clean).sum())
    result, took = timed(partial(cloaf.untangle, body, poses, threads=1))
    degrees = roma.rotmat_geodesic_distance(_finger_rotations(poses), _finger_rotations(result.poses)).rad2deg()
    report(
        "random hands",
        before=num_colliding,
        other_counts=int((np.asarray(collisions.crossings) != referee.crossings(poses)).sum()),
        colliding=count_colliding_by_libigl(referee, result.poses),
        degrees_when_repaired=degrees[result.status != "clean"].mean(),
        ms_a_repair=1e3 * took / num_colliding,
    )


def _finger_rotations(poses: Float[Tensor, "N 165"]) -> Float[Tensor, "N 30 3 3"]:
    return roma.rotvec_to_rotmat(poses.view(-1, 55, 3)[:, FINGER_JOINTS])


def strict() -> None:
    """Make strict meshes of the hard poses and of the test motions, after their repair."""
    _report_strict("hard poses", [hard_poses()], independent=True)
    _report_strict("test motions", clips(), independent=False)


def _report_strict(name: str, motions: list[Tensor], independent: bool) -> None:
    """Report how many strict meshes fail or still intersect, how far their vertices move, and what they cost."""
    body = cloaf.load_body()
    moves = []
    num_failed = 0
    num_crossing = 0
    plain_acceleration = 0.0
    strict_acceleration = 0.0
    total_seconds = 0.0
    for motion in motions:
        poses = cloaf.untangle_motion(body, motion, independent=independent).poses
        meshes, took = timed(partial(cloaf.strict_meshes, body, poses, independent=independent, threads=1))
        total_seconds += took
        num_failed += int((~meshes.strict).sum())
        num_crossing += sum(len(meeting(mesh, body.faces)) > 0 for mesh in meshes.vertices[meshes.strict].numpy())

        plain_vertices = body.pose(poses).vertices
        moves.append((meshes.vertices - plain_vertices).norm(dim=-1).mean(dim=1))
        # A failed mesh is NaN, and both accelerations have to leave out the same frames.
        plain_vertices[~meshes.strict] = torch.nan
        plain_acceleration += acceleration(plain_vertices)
        strict_acceleration += acceleration(meshes.vertices)

    frames = torch.cat(motions)
    libigl_check_seconds = libigl_seconds(body, frames[:: len(frames) // 50])
    report(
        name,
        failed=num_failed,
        crossing=num_crossing,
        mean_move_mm=1e3 * torch.cat(moves).nanmean(),
        acceleration_ratio=strict_acceleration / plain_acceleration,
        frame_units=total_seconds / len(frames) / libigl_check_seconds,
    )


def accepted() -> None:
    """Report how many repaired hard poses IPC Toolkit takes as free of intersections, as plain and as strict meshes."""
    body = cloaf.load_body()
    poses = cloaf.untangle(body, hard_poses()).poses
    meshes_by_kind = {
        "plain": body.pose(poses).vertices,
        "strict": cloaf.strict_meshes(body, poses, independent=True).vertices,
    }
    for kind, meshes in meshes_by_kind.items():
        vertices = meshes.double().numpy()
        topology = ipctk.CollisionMesh(vertices[0], igl.edges(body.faces), body.faces)
        num_accepted = sum(not ipctk.has_intersections(topology, mesh) for mesh in vertices)
        report(kind, meshes=len(vertices), accepted=num_accepted)


if __name__ == "__main__":
    main(hands, strict, accepted)
