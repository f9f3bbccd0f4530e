"""The errors that estimators make, for the prior to learn from. Poses are quaternions (N, 21, 4), without the root."""

import roma
import torch
from torch import Tensor
from torch.nn.functional import normalize

HINGES = {3: (1.0, 0, 0), 4: (1.0, 0, 0), 17: (0, -1.0, 0), 18: (0, 1.0, 0)}
"""The knees and elbows, and the axes about which they bend."""
BONES = dict.fromkeys((0, 1, 3, 4), (0, -1.0, 0)) | {
    15: (1.0, 0, 0),
    16: (-1.0, 0, 0),
    17: (1.0, 0, 0),
    18: (-1.0, 0, 0),
}
"""The joints that carry the long bones, and those bones' directions at rest."""


def _drawn(table: dict[int, tuple], poses: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """For each pose, the index of one of a table's joints, and its vector."""
    which = torch.randint(len(table), (len(poses),), device=poses.device)
    joints = torch.tensor(list(table), device=poses.device)[which]
    return (torch.arange(len(poses), device=poses.device), joints), poses.new_tensor(list(table.values()))[which]


def _between(least: float, most: float, poses: Tensor) -> Tensor:
    return least + (most - least) * torch.rand(len(poses), 1).to(poses)


def bent_backwards(poses: Tensor, least: float = 0.3) -> Tensor:
    at, axes = _drawn(HINGES, poses)
    return poses.index_put(at, roma.rotvec_to_unitquat(-_between(least, 1.8, poses) * axes))


def twisted(poses: Tensor) -> Tensor:
    at, bones = _drawn(BONES, poses)
    return poses.index_put(
        at, roma.quat_product(poses[at], roma.rotvec_to_unitquat(_between(-torch.pi, torch.pi, poses) * bones))
    )


def flipped_in_depth(poses: Tensor) -> Tensor:
    """One bone is mirrored along a random line of sight, which leaves its picture as it was."""
    at, bones = _drawn(BONES, poses)
    now, sight = roma.quat_action(poses[at], bones), normalize(torch.randn_like(bones), dim=1)
    wanted = now - 2 * sight * (now * sight).sum(1, keepdim=True)
    swing = normalize(
        torch.cat([torch.linalg.cross(now, wanted), 1 + (now * wanted).sum(1, keepdim=True) + 1e-6], 1), dim=1
    )
    return poses.index_put(at, roma.quat_product(swing, poses[at]))
