"""Three-vectors as tuples, which compiled code keeps in registers."""

import math

from numpy.typing import NDArray

from cloaf.native import tight

Vec = tuple[float, float, float]


@tight
def row(points: NDArray, index: int) -> Vec:
    return points[index, 0], points[index, 1], points[index, 2]


@tight
def store(points: NDArray, index: int, value: Vec) -> None:
    points[index, 0], points[index, 1], points[index, 2] = value


@tight
def add(a: Vec, b: Vec) -> Vec:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@tight
def sub(a: Vec, b: Vec) -> Vec:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@tight
def scale(a: Vec, factor: float) -> Vec:
    return a[0] * factor, a[1] * factor, a[2] * factor


@tight
def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@tight
def cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@tight
def norm(a: Vec) -> float:
    return math.sqrt(dot(a, a))


@tight
def column(matrices: NDArray, index: int, axis: int) -> Vec:
    return matrices[index, 0, axis], matrices[index, 1, axis], matrices[index, 2, axis]


@tight
def rotate(matrices: NDArray, index: int, a: Vec) -> Vec:
    """`matrices[index] @ a`."""
    x, y, z = column(matrices, index, 0), column(matrices, index, 1), column(matrices, index, 2)
    return add(add(scale(x, a[0]), scale(y, a[1])), scale(z, a[2]))
