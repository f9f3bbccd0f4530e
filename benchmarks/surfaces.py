"""Hands, and strict meshes. libigl judges every result."""

from functools import partial

import igl
import ipctk
import numpy as np
import roma
import torch
from torch import Tensor

import cloaf
from benchmarks.common import acceleration, clips, hard_poses, libigl_seconds, main, report, timed
from tests.reference import Referee, meeting
from tests.stand_ins import hand_poses


def hands() -> None:
    body, poses = cloaf.load_body("open-smplx"), hand_poses(500, seed=1)
    referee, found = Referee(body), cloaf.check(body, poses)
    result, took = timed(lambda: cloaf.untangle(body, poses, threads=1))
    before, after = (roma.rotvec_to_rotmat(rows.view(-1, 55, 3)[:, 25:]) for rows in (poses, result.poses))
    turns = roma.rotmat_geodesic_distance(before, after).rad2deg()
    report(
        "random hands",
        before=int((~found.clean).sum()),
        other_counts=int((np.asarray(found.crossings) != referee.crossings(poses)).sum()),
        colliding=int(np.count_nonzero(referee.crossings(result.poses))),
        degrees_when_repaired=turns[result.status != "clean"].mean(),
        ms_a_repair=1e3 * took / (~found.clean).sum(),
    )


def _strict(name: str, motions: list[Tensor], independent: bool) -> None:
    body, moves, accelerations, failed, crossing, took = cloaf.load_body(), [], torch.zeros(2), 0, 0, 0.0
    for given in motions:
        poses = cloaf.untangle_motion(body, given, independent=independent).poses
        meshes, more = timed(partial(cloaf.strict_meshes, body, poses, independent=independent, threads=1))
        plain, took, failed = body.pose(poses).vertices, took + more, failed + int((~meshes.strict).sum())
        crossing += sum(len(meeting(mesh, body.faces)) > 0 for mesh in meshes.vertices[meshes.strict].numpy())
        moves.append((meshes.vertices - plain).norm(dim=-1).mean(1))
        plain[~meshes.strict] = torch.nan
        accelerations += torch.tensor([acceleration(plain), acceleration(meshes.vertices)])
    frames = torch.cat(motions)
    report(
        name,
        failed=failed,
        crossing=crossing,
        mean_move_mm=1e3 * torch.cat(moves).nanmean(),
        acceleration_ratio=accelerations[1] / accelerations[0],
        frame_units=took / len(frames) / libigl_seconds(body, frames[:: len(frames) // 50]),
    )


def strict() -> None:
    _strict("hard poses", [hard_poses()], independent=True)
    _strict("test motions", clips(), independent=False)


def accepted() -> None:
    """How many repaired hard poses IPC Toolkit takes as free of intersections."""
    body = cloaf.load_body()
    poses, edges = cloaf.untangle(body, hard_poses()).poses, igl.edges(body.faces)
    kinds = {"plain": body.pose(poses).vertices, "strict": cloaf.strict_meshes(body, poses, independent=True).vertices}
    for name, meshes in kinds.items():
        vertices = meshes.double().numpy()
        model = ipctk.CollisionMesh(vertices[0], edges, body.faces)
        report(name, meshes=len(vertices), accepted=sum(not ipctk.has_intersections(model, mesh) for mesh in vertices))


if __name__ == "__main__":
    main(hands, strict, accepted)
