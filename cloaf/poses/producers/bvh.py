"""Motions in BVH: SMPL's skeleton as it is, and CMU's and Mixamo's by retargeting."""

import re

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import logarithms, orientations, placed_joints, swings, to_matrices
from cloaf.body.skeleton import JOINT_NAMES, SHARED_JOINTS, SMPL_PARENTS
from cloaf.io.bodies import FAMILIES, open_body
from cloaf.io.bvh import Bvh
from cloaf.poses.options import METRES, Reading
from cloaf.poses.reading.plausibility import unit_of
from cloaf.poses.record import Change, PoseFile, Source

_SIDED = {
    "hip": "upleg",
    "knee": "leg",
    "ankle": "foot",
    "foot": "toebase",
    "collar": "shoulder",
    "shoulder": "arm",
    "elbow": "forearm",
    "wrist": "hand",
}
_TRUNKS = {
    "CMU": {
        "pelvis": "hips",
        "spine1": "lowerback",
        "spine2": "spine",
        "spine3": "spine1",
        "neck": "neck1",
        "head": "head",
    },
    "Mixamo": {
        "pelvis": "hips",
        "spine1": "spine",
        "spine2": "spine1",
        "spine3": "spine2",
        "neck": "neck",
        "head": "head",
    },
}
LIMB_BONES = {1: 4, 2: 5, 4: 7, 5: 8, 16: 18, 17: 19, 18: 20, 19: 21}


def _plain(name: str) -> str:
    name = re.sub(r"^([mf]_avg_|mixamorig\d*_?)", "", name.lower().rpartition(":")[2])
    name = re.sub(r"^l[_.]", "left", re.sub(r"^r[_.]", "right", name))
    return re.sub(r"[^a-z\d]", "", name).replace("palm", "hand")


def _match(bvh: Bvh) -> tuple[str, list[int]]:
    """Whose skeleton it is, and its joint for each of the body's."""
    places = {_plain(name): at for at, name in enumerate(bvh.names)}
    for names in (JOINT_NAMES[55], JOINT_NAMES[52], JOINT_NAMES[24], JOINT_NAMES[24][:SHARED_JOINTS]):
        if all(_plain(name) in places for name in names):
            found = [places[_plain(name)] for name in names]
            if all(bvh.parents[found[joint]] == found[SMPL_PARENTS[joint]] for joint in range(1, SHARED_JOINTS)):
                return "SMPL", found
    for kind, trunk in _TRUNKS.items():
        sides = (name.partition("_") for name in JOINT_NAMES[24][:SHARED_JOINTS])
        wanted = [trunk[side] if not part else side + _SIDED[part] for side, _, part in sides]
        if all(name in places for name in wanted):
            return kind, [places[name] for name in wanted]
    raise ValueError(
        f"its skeleton, with {', '.join(name[:20] for name in bvh.names[:5])}, is not SMPL's, CMU's or Mixamo's; "
        "rename its joints as Mixamo's"
    )


def _alignment(given: NDArray, own: NDArray) -> NDArray:
    """(22, 3, 3) the turn of each of the body's joints that brings it into the other skeleton's rest pose."""
    left, up = (
        np.eye(3)[np.abs(way).argmax()] * np.sign(way[np.abs(way).argmax()])
        for way in (given[1] - given[2], given[12] - given[0])
    )
    if left @ up:
        raise ValueError("its skeleton does not stand along an axis at rest")
    turns = np.tile(np.stack([left, up, np.cross(left, up)], 1), (SHARED_JOINTS, 1, 1))
    for joint in range(1, SHARED_JOINTS):
        turns[joint] = turns[SMPL_PARENTS[joint]]
        if child := LIMB_BONES.get(joint):
            turns[joint] = swings(turns[joint] @ (own[child] - own[joint]), given[child] - given[joint]) @ turns[joint]
    return turns


def from_bvh(bvh: Bvh, reading: Reading) -> PoseFile:
    kind, joints = _match(bvh)
    body, local, notes = open_body("smplx" if len(joints) > 24 else "smpl"), bvh.rotations(), []
    own = body.rest_joints(np.zeros(0))
    given = placed_joints(np.tile(np.eye(3), (len(bvh.names), 1, 1)), bvh.offsets, bvh.parents)[joints]
    size = float(np.divide(*(np.linalg.norm(rest[[4, 7]] - rest[[1, 4]], axis=1).sum() for rest in (given, own))))
    if not size > 0 or (kind == "SMPL" and not (reading.unit or unit_of(size))):
        raise ValueError("its bones have no person's lengths in m, cm or mm; pass --unit")
    unit = METRES[reading.unit or unit_of(size) or "m"] if kind == "SMPL" or reading.unit else 1 / size
    fitting = np.tile(np.eye(3), (len(joints), 1, 1)) if kind == "SMPL" else _alignment(given, own)
    parents = np.array(
        [-1, *(joints.index(bvh.parents[at]) for at in joints[1:])] if kind == "SMPL" else SMPL_PARENTS[:SHARED_JOINTS]
    )
    world = orientations(local, bvh.parents)
    places, turns = placed_joints(world, bvh.places(), bvh.parents)[:, joints], world[:, joints] @ fitting
    pelvis = unit * places[:, 0]
    if kind != "SMPL":  # skeletons differ in where they put the pelvis, but agree on the hips
        pelvis = unit * places[:, 1:3].mean(1) + turns[:, 0] @ (own[0] - own[1:3].mean(0))
        notes.append(
            f"its {kind} skeleton has been retargeted to the body, "
            "which keeps the bones' directions but not their lengths"
        )
    turns[:, 1:] = turns[:, parents[1:]].swapaxes(2, 3) @ turns[:, 1:]
    poses = np.pad(logarithms(turns).reshape(len(turns), -1), ((0, 0), (0, 3 * max(24 - len(joints), 0))))

    def write(change: Change) -> None:
        rows = change.changed
        new = orientations(to_matrices(change.new[rows, : len(joints)]), parents) @ fitting.swapaxes(1, 2)
        turned, world = local[rows], np.empty_like(local[rows])
        for at, parent in enumerate(bvh.parents):
            above = world[:, parent] if parent >= 0 else np.eye(3)
            if at in joints:
                turned[:, at] = above.swapaxes(-1, -2) @ new[:, joints.index(at)]
            world[:, at] = above @ turned[:, at]
        bvh.rewrite(np.flatnonzero(rows), turned, joints[0], change.moves[rows] / unit)

    count = len(poses)
    source = Source(
        {}, count, np.arange(count), np.arange(count), {"poses": "MOTION", "trans": bvh.names[joints[0]]}, writer=write
    )
    up = (
        None
        if kind == "SMPL"
        else {(0, 1, 0): "y", (0, 0, 1): "z"}.get(tuple(fitting[0, :, 1].round().astype(int).tolist()))
    )
    found = PoseFile(
        poses,
        np.zeros(0),
        pelvis,
        fps=bvh.fps,
        up=up,
        family=FAMILIES[max(len(joints), 24)],
        anchoring="pelvis",
        notes=notes,
        sources=[source],
    )
    if (
        kind == "CMU"
        and count > 1
        and np.allclose(local[0, [joints[k] for k in (0, 3, 4, 5, 18, 19)]], np.eye(3))
        and not np.allclose(local[0], local[1], atol=0.1)
    ):
        found.frames = np.arange(count)
        found.notes.append("its frame 0 is an added T-pose, and is left out")
        found = found.kept(found.frames > 0)
    return found.by(f"BVH with {kind}'s skeleton", "its joints' names")
