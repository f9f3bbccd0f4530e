"""Carrying a shape from one model to another: all of it if they share a mesh, and its build if they do not."""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from cloaf.body.model import Body

BUILD_BETAS = 10
BONE_SIGMA_M = 0.03
"""In a change of build, moving one joint by this much costs as much as one unit of a beta."""


def convert_betas(betas: Float[NDArray, "N B"], source: Body, target: Body) -> Float[NDArray, "N B"]:
    """Return the betas with which `target` at rest is nearest to `source`, by least squares and wherever it stands."""
    source_basis = _centred_basis(source, betas.shape[1])
    target_basis = _centred_basis(target, betas.shape[1])
    # The fit is affine in the betas, so it is solved once: for the templates' difference, and for each direction.
    source_basis[:, 0] -= target_basis[:, 0]
    mapping = np.linalg.lstsq(target_basis[:, 1:], source_basis, rcond=None)[0]
    return mapping[:, 0] + betas @ mapping[:, 1:].T


def convert_build(betas: Float[NDArray, "N 10"], source: Body, target: Body) -> Float[NDArray, "N 10"]:
    """Return the betas that make `target` as stout or as slim as `source` is, and leave its skeleton alone."""
    source_direction = _build_direction(source)
    builds = betas @ source_direction / (source_direction @ source_direction)
    return builds[:, None] * _build_direction(target)


def _build_direction(body: Body) -> Float[NDArray, " 10"]:
    """Return a body's direction of build, which is solved for only once."""
    return body.derived("build direction", lambda: _solve_build_direction(body))


def _solve_build_direction(body: Body) -> Float[NDArray, " 10"]:
    """Return the likeliest betas that double a body's volume, to first order, while its joints stay in place."""
    directions = _centred_basis(body, BUILD_BETAS)[:, 1:].reshape(-1, 3, BUILD_BETAS)
    # A closed mesh has the volume sum(a . (b x c)) / 6 over its triangles.
    corners = body.template[body.faces]
    corner_gradients = np.cross(np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1)) / 6
    volume = (corners[:, 0] * corner_gradients[:, 0]).sum()
    growth = np.einsum("fcx,fcxb->b", corner_gradients, directions[body.faces]) / volume

    joints = np.einsum("jv,vxb->jxb", body.joint_regressor, directions)
    joint_moves = (joints - joints[0]).reshape(-1, BUILD_BETAS) / BONE_SIGMA_M
    direction = np.linalg.solve(np.eye(BUILD_BETAS) + joint_moves.T @ joint_moves, growth)
    return direction / (growth @ direction)


def _centred_basis(body: Body, num_betas: int) -> NDArray:
    """Return the template and the shape directions as columns (3 V, 1 + B), each without its mean translation."""
    num_missing = max(0, num_betas - body.num_betas)
    directions = np.pad(body.shapedirs[..., :num_betas], ((0, 0), (0, 0), (0, num_missing)))
    basis = np.dstack([body.template, directions])
    return (basis - basis.mean(axis=0)).reshape(-1, 1 + num_betas)
