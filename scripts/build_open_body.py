"""Rebuild `cloaf/assets/open_body.npz` from Anny. Needs `pip install ".[assets]"`; see docs/body.md."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import anny
import igl
import numpy as np
import torch
from anny.shape_distribution import SimpleShapeDistribution
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.sparse import csr_matrix
from scipy.spatial.transform import Rotation

from cloaf.body.dual_quaternions import dual_quaternion_skinning
from cloaf.body.skeleton import COCO_KEYPOINTS, JOINT_NAMES, SMPL_PARENTS
from cloaf.io.atomic import atomic_path
from cloaf.paths import ASSETS

PEOPLE, BETAS, FACES = 400, 10, 13776
NAMES = JOINT_NAMES[24]
SIDES = (("l", "left", 1), ("r", "right", -1))
Y_UP = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
LIMB_BONES = {
    "thigh": "hip", "calf": "knee", "foot": "ankle", "ball": "foot", "clavicle": "collar", "upperarm": "shoulder",
    "lowerarm": "elbow", "hand": "wrist", "thumb": "wrist", "index": "hand", "middle": "hand", "ring": "hand",
    "pinky": "hand",
}  # fmt: skip
# Anny's six phenotypes alone span too few shapes; each of these groups varies together, so bodies stay symmetric.
VARIATIONS = (
    ("measure-upperarm-length-incr", "measure-lowerarm-length-incr"),
    ("measure-upperleg-height-incr", "measure-lowerleg-height-incr"),
    ("measure-waist-circ-incr", "torso-scale-depth-incr"),
    ("measure-hips-circ-incr", "buttocks-volume-incr"),
    ("measure-shoulder-dist-incr",),
    ("measure-napetowaist-dist-incr",),
    ("measure-upperarm-circ-incr", "measure-thigh-circ-incr", "measure-calf-circ-incr"),
)


class People(NamedTuple):
    vertices: NDArray  # (people, V, 3)
    heads: dict[str, NDArray]  # bone -> (people, 3)
    weights: NDArray  # (V, bones)
    faces: NDArray
    keypoints: NDArray  # (17, V)


def bone_weights(model: anny.Anny) -> NDArray:
    weights = np.zeros((len(model.template_vertices), len(model.bone_labels)))
    np.add.at(weights, (np.arange(len(weights))[:, None], model.vertex_bone_indices), model.vertex_bone_weights.numpy())
    return weights


def sample_adults() -> People:
    changes = [name for group in VARIATIONS for name in group]
    model = anny.Anny(rig="game_engine", topology="notoes", skinning_method="lbs", local_changes=changes)
    torch.manual_seed(0)
    ages = torch.distributions.Uniform(*torch.tensor([20.0, 65.0], dtype=torch.float64))
    _, phenotypes = SimpleShapeDistribution(model, ages).sample(PEOPLE)
    amounts = {group: (0.3 * torch.randn(PEOPLE, dtype=torch.float64)).clamp(-1, 1) for group in VARIATIONS}
    rest = model(None, phenotypes, {name: amount for group, amount in amounts.items() for name in group})
    heads = rest["rest_bone_heads"].numpy() @ Y_UP.T
    faces = model.faces.numpy().astype(np.int64)
    # Anny's keypoint regressor is for its default topology only.
    default = anny.Anny(rig="game_engine", skinning_method="lbs")
    keypoints = anny.KeypointsRegressor.coco(default, list(COCO_KEYPOINTS)).regression_weights.numpy()
    source, target = (m()["rest_vertices"][0].numpy() for m in (default, model))
    return People(
        rest["rest_vertices"].numpy() @ Y_UP.T,
        dict(zip(model.bone_labels, heads.swapaxes(0, 1), strict=True)),
        bone_weights(model),
        faces,
        keypoints @ closest_points(source, target, faces),
    )


def merge_bones(people: People) -> NDArray:
    """Skinning weights (V, 24). The whole trunk goes to the pelvis until `spread_trunk` divides it."""
    weights = np.zeros((len(people.weights), 24))
    for bone, column in zip(people.heads, people.weights.T, strict=True):
        stem = bone.split("_")[0]
        if stem in LIMB_BONES:
            name = f"{'left' if bone.endswith('_l') else 'right'}_{LIMB_BONES[stem]}"
        else:
            name = stem if stem in ("neck", "head") else "pelvis"
        weights[:, NAMES.index(name)] += column
    return weights / weights.sum(1, keepdims=True)


def bone_joints(people: People) -> NDArray:
    """Anny's own pivots (people, 24, 3) for the joints that it shares with SMPL."""
    joints = np.zeros((PEOPLE, 24, 3))
    joints[:, 12], joints[:, 15] = people.heads["neck_01"], people.heads["head"]
    for short, side, _ in SIDES:
        for bone in ("thigh", "calf", "foot", "ball", "clavicle", "upperarm", "lowerarm", "hand", "middle_01"):
            joints[:, NAMES.index(f"{side}_{LIMB_BONES[bone.split('_')[0]]}")] = people.heads[f"{bone}_{short}"]
    return joints


def turn(along: NDArray, across: NDArray, new_along: NDArray, new_across: NDArray) -> Rotation:
    """The rotation that takes `along` exactly to `new_along`, and `across` as near as it can to `new_across`."""
    return Rotation.align_vectors([new_along, new_across], [along, across], weights=[np.inf, 1])[0]


def t_pose(
    vertices: NDArray, joints: NDArray, knuckles: dict[str, NDArray], weights: NDArray, stance: float
) -> tuple[NDArray, NDArray]:
    """One person from Anny's A-pose to arms level, elbows hinging forwards, palms down, and thighs `stance` apart."""
    turns = [Rotation.identity()] * 24
    forward = np.array([0.0, 0, 1])
    for _, side, sign in SIDES:
        hip, knee, ankle, shoulder, elbow, wrist, hand = (
            NAMES.index(f"{side}_{name}") for name in ("hip", "knee", "ankle", "shoulder", "elbow", "wrist", "hand")
        )
        out = np.array([sign, 0.0, 0])
        forearm = joints[wrist] - joints[elbow]
        turns[hip] = turn(joints[knee] - joints[hip], forward, np.array([stance * sign, -1, 0.0]), forward)
        turns[knee] = turn(joints[ankle] - joints[knee], forward, np.array([-0.03 * sign, -1, -0.09]), forward)
        turns[shoulder] = turn(joints[elbow] - joints[shoulder], forearm, out - [0, 0.03, 0.06], forward)
        turns[elbow] = turn(forearm, knuckles[side], out, forward)
        turns[wrist] = turns[hand] = turn(joints[hand] - joints[wrist], knuckles[side], out, forward)
    moved = joints.copy()
    for joint, parent in enumerate(SMPL_PARENTS[1:], 1):
        moved[joint] = moved[parent] + turns[parent].apply(joints[joint] - joints[parent])

    # Dual quaternions, because linear blending would leave the raised shoulders shrunken for good.
    real = np.array([rotation.as_quat(canonical=True) for rotation in turns])
    shift = moved - np.array([rotation.apply(joint) for rotation, joint in zip(turns, joints, strict=True)])
    return dual_quaternion_skinning(vertices, weights, real, shift), moved


def place_joints(joints: NDArray) -> NDArray:
    """Move pivots to where poses made for SMPL expect them, as fractions of each person's own trunk.

    Such poses drop the collars to lower the arms, so a collar must pivot midway to the shoulder, not at the
    breastbone. Their hips are close together, with the pelvis above them, and their spine bends from the waist up.
    """
    joints = joints.copy()
    hips, neck = joints[:, 1:3].mean(1), joints[:, 12]
    trunk = neck - hips
    up = np.linalg.norm(trunk, axis=1, keepdims=True) * [0, 1, 0]
    for joint, height, back in ((0, 0.12, 0.0), (3, 0.3, 0.03), (6, 0.53, 0.03), (9, 0.64, 0.01)):
        joints[:, joint] = hips + height * trunk - back * up[:, [0, 2, 1]]
    joints[:, 1:3] = joints[:, 1:3] * [0.75, 1, 1] - 0.04 * up[:, None]
    joints[:, 13:15] = joints[:, 16:18] * [0.48, 1, 1] - 0.04 * up[:, None]
    return joints


def smoothstep(x: NDArray, middle: float, half_width: float) -> NDArray:
    t = np.clip((x - middle) / (2 * half_width) + 0.5, 0, 1)
    return t * t * (3 - 2 * t)


def spread_trunk(weights: NDArray, vertices: NDArray, joints: NDArray) -> NDArray:
    """Divide the trunk among the moved spine joints, and keep each vertex's four largest weights, as SMPL does."""
    weights = weights.copy()
    for collar in (13, 14):
        inboard = weights[:, collar] * (1 - smoothstep(np.abs(vertices[:, 0]), 0.6 * abs(joints[collar, 0]), 0.05))
        weights[:, collar] -= inboard
        weights[:, 0] += inboard
    for lower, upper in ((0, 3), (3, 6), (6, 9)):
        weights[:, upper] = weights[:, lower] * smoothstep(vertices[:, 1], joints[upper, 1], 0.08)
        weights[:, lower] -= weights[:, upper]
    weights[weights < np.maximum(np.sort(weights, 1)[:, -4:-3], 0.005)] = 0
    return weights / weights.sum(1, keepdims=True)


def closest_points(points: NDArray, vertices: NDArray, faces: NDArray) -> csr_matrix:
    """The matrix (points, V) that carries per-vertex data to each point's nearest place on the surface."""
    _, face, nearest = igl.point_mesh_squared_distance(points, vertices, faces)
    shares = igl.barycentric_coordinates(nearest, *(vertices[faces[face, k]] for k in range(3))).clip(0)
    shares /= shares.sum(1, keepdims=True)
    rows = np.repeat(np.arange(len(points)), 3)
    return csr_matrix((shares.ravel(), (rows, faces[face].ravel())), shape=(len(points), len(vertices)))


def decimate(
    vertices: NDArray, faces: NDArray, weights: NDArray, joints: NDArray, count: int = FACES
) -> tuple[csr_matrix, NDArray]:
    """Reduce to `count` faces. The head and hands are shrunk meanwhile, so they give up vertices and the trunk none."""
    shrunk = vertices.copy()
    for pivot, members, scale in ((15, [15], 0.2), (20, [20, 22], 0.3), (21, [21, 23], 0.3)):
        shrunk += weights[:, members].sum(1, keepdims=True) * (scale - 1) * (vertices - joints[pivot])
    points, new_faces, _, _ = igl.qslim(np.asfortranarray(shrunk), np.asfortranarray(faces, np.int32), count)
    return closest_points(np.ascontiguousarray(points), shrunk, faces), np.ascontiguousarray(new_faces)


def fit_regressor(vertices: NDArray, joints: NDArray) -> NDArray:
    """Non-negative weights (J, V) that sum to one and give each person's joints from nearby vertices."""
    regressor = np.zeros((joints.shape[1], vertices.shape[1]))
    mean = vertices.mean(0)
    for joint in range(len(regressor)):
        count = 150 if joint in (4, 5, 7, 8) or joint >= 18 else 500
        near = np.argsort(np.linalg.norm(mean - joints[:, joint].mean(0), axis=1))[:count]
        offsets = (vertices[:, near] - joints[:, joint, None]).transpose(0, 2, 1).reshape(-1, count)
        system = np.vstack([offsets, 0.02 * np.eye(count), np.full(count, 10.0)])
        shares = nnls(system, np.r_[np.zeros(len(system) - 1), 10.0], maxiter=50 * count)[0]
        regressor[joint, near] = shares / shares.sum()
    return regressor


def fit_correctives(vertices: NDArray, joints: NDArray, weights: NDArray) -> NDArray:
    """Correctives (V, 3, 207) that give back the volume which linear blending loses at the big limb joints.

    A vertex that follows a joint by the share w should turn by w times its angle. The offset that makes linear
    blending do so is fitted, by least squares, as a linear function of the joint's rotation matrix.
    """
    posedirs = np.zeros((len(vertices), 3, 207))
    rotvecs = np.random.default_rng(0).normal(0, 0.7, (400, 3))
    rotvecs = rotvecs[np.linalg.norm(rotvecs, axis=1) < 1.9]
    matrices = Rotation.from_rotvec(rotvecs).as_matrix()
    solve = np.linalg.pinv((matrices - np.eye(3)).reshape(-1, 9))
    below = weights.copy()
    for joint in range(23, 0, -1):
        below[:, SMPL_PARENTS[joint]] += below[:, joint]
    for joint in (1, 2, 4, 5, 16, 17, 18, 19):
        for vertex in np.flatnonzero((below[:, joint] > 0.03) & (below[:, joint] < 0.97)):
            share, lever = below[vertex, joint], vertices[vertex] - joints[joint]
            wanted = Rotation.from_rotvec(share * rotvecs).apply(lever)
            offsets = np.linalg.solve((1 - share) * np.eye(3) + share * matrices, wanted[..., None])[..., 0] - lever
            # Half of it: the whole amount makes a bent joint bulge.
            posedirs[vertex, :, 9 * joint - 9 : 9 * joint] = 0.5 * (solve @ offsets).T
    return posedirs


def standing(people: People, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Everyone's vertices (people, V, 3) and joints (people, 24, 3) in SMPL's rest pose."""
    pivots = bone_joints(people)
    knuckles = {side: people.heads[f"index_01_{s}"] - people.heads[f"pinky_01_{s}"] for s, side, _ in SIDES}

    def stand(stances: NDArray) -> tuple[NDArray, NDArray]:
        posed = [
            t_pose(people.vertices[i], pivots[i], {side: k[i] for side, k in knuckles.items()}, weights, stances[i])
            for i in range(PEOPLE)
        ]
        return np.array([p[0] for p in posed]), np.array([p[1] for p in posed])

    # Heavy people stand wider, or their thighs would cross in the rest pose.
    fine, joints = stand(np.zeros(PEOPLE))
    drop = joints[:, 1, 1].mean() - fine[..., 1].mean(0)
    inner_thigh = fine[:, (weights[:, 1] > 0.9) & (drop > 0.2), 0].min(1)
    fine, joints = stand(0.03 + 1.7 * (inner_thigh.mean() - inner_thigh))
    joints = place_joints(joints)
    centres = fine.mean(1, keepdims=True)
    return fine - centres, joints - centres


def coco_regressor(people: People, fine: NDArray, template: NDArray, faces: NDArray, joints: int) -> NDArray:
    """(17, J + V) Anny's keypoints, carried from its mean vertices `fine` to another mesh."""
    keypoints = np.where(people.keypoints > 1e-3, people.keypoints, 0) @ closest_points(fine, template, faces)
    return np.c_[np.zeros((17, joints)), keypoints / keypoints.sum(1, keepdims=True)]


def model_file(real: dict[str, NDArray], faces: NDArray, parents: Sequence[int]) -> dict[str, NDArray]:
    return {
        **{key: value.astype(np.float32) for key, value in real.items()},
        "f": faces.astype(np.int32),
        "kintree_table": np.array([parents, range(len(parents))]),
        "cloaf_body_version": np.array(1),
    }


def main(build: Callable[[], dict[str, NDArray]], default: Path) -> None:
    parser = argparse.ArgumentParser(description=f"Rebuild {default.name} from Anny.")
    parser.add_argument("-o", "--output", type=Path, default=default)
    with atomic_path(parser.parse_args().output) as scratch:
        np.savez_compressed(scratch, allow_pickle=False, **build())


def build() -> dict[str, NDArray]:
    people = sample_adults()
    weights = merge_bones(people)
    fine, joints = standing(people, weights)
    carry, faces = decimate(fine.mean(0), people.faces, weights, joints.mean(0))
    vertices = np.array([carry @ person for person in fine])
    template = vertices.mean(0)
    weights = spread_trunk(carry @ weights, template, joints.mean(0))
    _, spread, modes = np.linalg.svd((vertices - template).reshape(PEOPLE, -1), full_matrices=False)
    shapedirs = (modes[:BETAS].T * spread[:BETAS] / np.sqrt(PEOPLE)).reshape(-1, 3, BETAS)
    shapedirs *= np.sign(np.einsum("vk,vkb->b", template, shapedirs))  # a positive beta grows the body

    real = {
        "v_template": template,
        "shapedirs": shapedirs,
        "posedirs": fit_correctives(template, joints.mean(0), weights),
        "J_regressor": fit_regressor(vertices, joints),
        "weights": weights,
        "coco_regressor": coco_regressor(people, fine.mean(0), template, faces, 24),
    }
    return model_file(real, faces, SMPL_PARENTS)


if __name__ == "__main__":
    main(build, ASSETS / "open_body.npz")
