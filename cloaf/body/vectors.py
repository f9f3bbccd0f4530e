"""Three-vectors as tuples, which compiled code keeps in registers. Only kernels can call these functions."""

import math

from numpy.typing import NDArray

from cloaf.native import helper

Vec = tuple[float, float, float]
ZERO = (0.0, 0.0, 0.0)
UNIT_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@helper
def row(points: NDArray, index: int) -> Vec:
    """Return `points[index, :3]`."""
    return points[index, 0], points[index, 1], points[index, 2]


@helper
def column(matrices: NDArray, index: int, axis: int) -> Vec:
    """Return `matrices[index, :, axis]` of a stack (N, 3, K)."""
    return matrices[index, 0, axis], matrices[index, 1, axis], matrices[index, 2, axis]


@helper
def store(points: NDArray, index: int, value: Vec) -> None:
    """Set `points[index, :3]`."""
    points[index, 0], points[index, 1], points[index, 2] = value


@helper
def add(a: Vec, b: Vec) -> Vec:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@helper
def sub(a: Vec, b: Vec) -> Vec:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@helper
def scale(a: Vec, factor: float) -> Vec:
    return a[0] * factor, a[1] * factor, a[2] * factor


@helper
def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def norm(a: Vec) -> float:
    return math.sqrt(dot(a, a))


@helper
def matvec(rows: NDArray, first: int, a: Vec) -> Vec:
    """Return the product of the matrix `rows[first : first + 3, :3]` and a vector."""
    return dot(row(rows, first), a), dot(row(rows, first + 1), a), dot(row(rows, first + 2), a)
