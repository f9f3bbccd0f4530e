"""The tables of an SMPL model file, fitted to a sample of N people who share a mesh. Lengths are in metres."""

import argparse
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path

import igl
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.sparse import csr_matrix
from scipy.spatial.transform import Rotation

from cloaf.body.skeleton import SMPL_JOINTS, SMPL_PARENTS
from cloaf.io.atomic import atomic_path

# These number SMPL's joints. SMPL-X shares the first 22.
PELVIS = 0
SPINE = (0, 3, 6, 9)
COLLARS = (13, 14)
KNEES_AND_ANKLES = (4, 5, 7, 8)
LEFT_ELBOW = 18
CORRECTED_JOINTS = (1, 2, 4, 5, 16, 17, 18, 19)
"""The hips, knees, shoulders and elbows."""
DECIMATION_SCALES = {(15,): 0.2, (20, 22): 0.3, (21, 23): 0.3}
"""How far the head and the hands are shrunk for the decimation, each about the first of its joints."""

Vertices = Float[NDArray, "V 3"]
Faces = Int[NDArray, "F 3"]
Joints = Float[NDArray, "J 3"]
Weights = Float[NDArray, "V J"]


def barycentric_transfer(points: Float[NDArray, "P 3"], vertices: Vertices, faces: Faces) -> csr_matrix:
    """Return the matrix (P, V) that interpolates per-vertex data at each point's nearest place on a mesh."""
    _, face_ids, nearest = igl.point_mesh_squared_distance(points, vertices, faces)
    corner_ids = faces[face_ids]
    corners = [vertices[corner_ids[:, corner]] for corner in range(3)]
    barycentric = igl.barycentric_coordinates(nearest, *corners).clip(min=0)
    barycentric /= barycentric.sum(axis=1, keepdims=True)
    rows = np.repeat(np.arange(len(points)), 3)
    return csr_matrix((barycentric.ravel(), (rows, corner_ids.ravel())), shape=(len(points), len(vertices)))


def decimate(
    vertices: Vertices, faces: Faces, weights: Weights, joints: Joints, num_faces: int
) -> tuple[csr_matrix, Faces]:
    """Return the matrix that carries per-vertex data to a mesh with `num_faces` faces, and those faces."""
    # Shrunk, the finely meshed head and hands give up their vertices, and the trunk keeps its own.
    shrunk = vertices.copy()
    for part, scale in DECIMATION_SCALES.items():
        part_weights = weights[:, part].sum(axis=1, keepdims=True)
        shrunk += part_weights * (scale - 1) * (vertices - joints[part[0]])
    new_vertices, new_faces, _, _ = igl.qslim(np.asfortranarray(shrunk), np.asfortranarray(faces, np.int32), num_faces)
    return barycentric_transfer(np.ascontiguousarray(new_vertices), shrunk, faces), np.ascontiguousarray(new_faces)


def spread_trunk(weights: Weights, vertices: Vertices, joints: Joints) -> Weights:
    """Return skinning weights in which the trunk, which the pelvis had alone, is divided among the spine's joints."""
    weights = weights.copy()
    # The collars' pivots have moved outwards, so the skin between them goes back to the trunk.
    for collar in COLLARS:
        outboard_share = _smoothstep(np.abs(vertices[:, 0]), middle=0.6 * abs(joints[collar, 0]), half_width=0.05)
        inboard = weights[:, collar] * (1 - outboard_share)
        weights[:, collar] -= inboard
        weights[:, PELVIS] += inboard
    for lower, upper in pairwise(SPINE):
        weights[:, upper] = weights[:, lower] * _smoothstep(vertices[:, 1], middle=joints[upper, 1], half_width=0.08)
        weights[:, lower] -= weights[:, upper]
    return four_largest(weights)


def _smoothstep(values: NDArray, middle: float, half_width: float) -> NDArray:
    ramp = np.clip((values - middle) / (2 * half_width) + 0.5, 0, 1)
    return ramp * ramp * (3 - 2 * ramp)


def four_largest(weights: Weights) -> Weights:
    """Return each vertex's four largest weights, as SMPL has, without the negligible ones and with a sum of one."""
    fourth_largest = np.sort(weights, axis=1)[:, -4:-3]
    kept = np.where(weights < np.maximum(fourth_largest, 0.005), 0, weights)
    return kept / kept.sum(axis=1, keepdims=True)


def principal_directions(meshes: Float[NDArray, "N V 3"], count: int) -> Float[NDArray, "V 3 count"]:
    """Return the first principal components of meshes, each as long as one standard deviation."""
    offsets = (meshes - meshes.mean(axis=0)).reshape(len(meshes), -1)
    _, singular_values, components = np.linalg.svd(offsets, full_matrices=False)
    directions = components[:count].T * singular_values[:count] / np.sqrt(len(meshes))
    return directions.reshape(-1, 3, count)


def fit_joint_regressor(vertices: Float[NDArray, "N V 3"], joints: Float[NDArray, "N J 3"]) -> Float[NDArray, "J V"]:
    """Return non-negative weights that sum to one, and that give each person's joints from nearby vertices."""
    ridge = 0.02
    sum_weight = 10.0
    template = vertices.mean(axis=0)
    regressor = np.zeros((joints.shape[1], len(template)))
    for joint in range(len(regressor)):
        # A joint deep in the trunk needs more vertices before they surround it.
        is_in_thin_part = joint in KNEES_AND_ANKLES or joint >= LEFT_ELBOW
        num_near = 150 if is_in_thin_part else 500
        distances = np.linalg.norm(template - joints[:, joint].mean(axis=0), axis=1)
        near_ids = np.argsort(distances)[:num_near]

        # The rows ask that the offsets from the joint cancel, that the weights are small, and that they sum to one.
        offsets = (vertices[:, near_ids] - joints[:, joint, None]).transpose(0, 2, 1).reshape(-1, num_near)
        matrix = np.vstack([offsets, ridge * np.eye(num_near), np.full(num_near, sum_weight)])
        rhs = np.r_[np.zeros(len(matrix) - 1), sum_weight]
        weights, _ = nnls(matrix, rhs, maxiter=50 * num_near)
        regressor[joint, near_ids] = weights / weights.sum()
    return regressor


def fit_correctives(vertices: Vertices, joints: Joints, weights: Weights) -> Float[NDArray, "V 3 207"]:
    """Return pose correctives that give back the volume which linear blending loses at the big limb joints.

    A vertex that follows a joint by the share w should rotate by w times its angle. The offset that makes linear
    blending do so is fitted, by least squares, as a linear function of the joint's rotation matrix.
    """
    rotvecs = np.random.default_rng(0).normal(0, 0.7, (400, 3))
    rotvecs = rotvecs[np.linalg.norm(rotvecs, axis=1) < 1.9]
    matrices = Rotation.from_rotvec(rotvecs).as_matrix()
    pose_features = (matrices - np.eye(3)).reshape(-1, 9)
    pseudo_inverse = np.linalg.pinv(pose_features)

    # A vertex follows a joint by its weights on that joint and on all below it.
    shares = weights.copy()
    for joint in range(SMPL_JOINTS - 1, 0, -1):
        shares[:, SMPL_PARENTS[joint]] += shares[:, joint]

    posedirs = np.zeros((len(vertices), 3, 9 * (SMPL_JOINTS - 1)))
    for joint in CORRECTED_JOINTS:
        is_blended = (shares[:, joint] > 0.03) & (shares[:, joint] < 0.97)
        for vertex in np.flatnonzero(is_blended):
            share = shares[vertex, joint]
            lever = vertices[vertex] - joints[joint]
            rotated_levers = Rotation.from_rotvec(share * rotvecs).apply(lever)
            blended_matrices = (1 - share) * np.eye(3) + share * matrices
            offsets = np.linalg.solve(blended_matrices, rotated_levers[..., None])[..., 0] - lever
            # Only half is given back, since the whole amount makes a bent joint bulge.
            posedirs[vertex, :, 9 * (joint - 1) : 9 * joint] = 0.5 * (pseudo_inverse @ offsets).T
    return posedirs


def transfer_coco_regressor(
    regressor: Float[NDArray, "17 P"], points: Float[NDArray, "P 3"], vertices: Vertices, faces: Faces, num_joints: int
) -> Float[NDArray, "17 J+V"]:
    """Return a keypoint regressor over a mesh's joints and vertices, from one over points that lie on that mesh."""
    sparse = np.where(regressor > 1e-3, regressor, 0)
    on_vertices = sparse @ barycentric_transfer(points, vertices, faces)
    on_joints = np.zeros((len(regressor), num_joints))
    return np.c_[on_joints, on_vertices / on_vertices.sum(axis=1, keepdims=True)]


def model_file(float_tables: dict[str, NDArray], faces: Faces, parents: Sequence[int]) -> dict[str, NDArray]:
    """Return the arrays of a model file, under SMPL's keys and in its types."""
    return {
        **{key: table.astype(np.float32) for key, table in float_tables.items()},
        "f": faces.astype(np.int32),
        "kintree_table": np.array([parents, range(len(parents))]),
        "cloaf_body_version": np.array(1),
    }


def build_command(build: Callable[[], dict[str, NDArray]], default_path: Path) -> None:
    """Write the model file that `build` returns to the path on the command line."""
    parser = argparse.ArgumentParser(description=f"Rebuild {default_path.name} from Anny.")
    parser.add_argument("-o", "--output", type=Path, default=default_path)
    with atomic_path(parser.parse_args().output) as scratch:
        np.savez_compressed(scratch, allow_pickle=False, **build())
