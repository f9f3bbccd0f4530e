"""The exact predicates and the contacts of single triangles, against rational arithmetic and SciPy's optimisers."""

from fractions import Fraction

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from cloaf.collision import contacts, triangles

# Compiled helpers have no entry from Python.
orientation = numba.njit(lambda a, b, c, d: triangles.orientation(a, b, c, d))
triangles_meet = numba.njit(lambda first, second: triangles.triangles_meet(first, second))
closest_contact = numba.njit(lambda vertices, faces, f, g: contacts.closest_contact(vertices, faces, f, g, np.inf))
seeds = st.integers(0, 10**6)


def as_tuples(points):
    return tuple(tuple(map(float, point)) for point in points)


@settings(max_examples=300)
@given(seeds)
def test_triangles_on_a_grid_meet_when_a_linear_programme_says_so(seed):
    """Small whole coordinates make touching, coplanar and collinear cases common."""
    rng = np.random.default_rng(seed)
    grid = (3, 3, rng.choice([1, 3])) if seed % 2 else (6, 6, 1)
    first, second = rng.integers(0, grid, (2, 3, 3))
    if all(np.cross(b - a, c - a).any() for a, b, c in (first, second)):
        # They meet if some barycentric weights on each give the same point.
        system = np.vstack([np.c_[first.T, -second.T], [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]])
        is_feasible = linprog(np.zeros(6), A_eq=system, b_eq=[0, 0, 0, 1, 1]).success
        assert triangles_meet(as_tuples(first), as_tuples(second)) == is_feasible


@settings(max_examples=200)
@given(seeds)
def test_orientation_is_exact_where_rounding_is_not(seed):
    a, b, c, weights = np.random.default_rng(seed).random((4, 3))
    points = as_tuples([a, b, c, a + weights[0] * (b - a) + weights[1] * (c - a)])
    u, v, w = ([Fraction(x) - Fraction(origin) for x, origin in zip(p, points[0], strict=True)] for p in points[1:])
    determinant = sum(w[i] * (u[i - 2] * v[i - 1] - u[i - 1] * v[i - 2]) for i in range(3))
    assert orientation(*points) == (determinant > 0) - (determinant < 0)


@given(seeds)
def test_the_closest_contact_has_the_distance_between_the_triangles(seed):
    vertices = np.random.default_rng(seed).random((6, 3)) + np.repeat([[0, 0, 0], [0.3, 0.2, 1.0]], 3, axis=0)
    _, distance = closest_contact(vertices, np.arange(6, dtype=np.uint32).reshape(2, 3), 0, 1)
    best = minimize(
        lambda weights: np.square(weights[:3] @ vertices[:3] - weights[3:] @ vertices[3:]).sum(),
        np.full(6, 1 / 3),
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda weights: [weights[:3].sum() - 1, weights[3:].sum() - 1]},
        tol=1e-14,
    )
    assert distance == pytest.approx(np.sqrt(best.fun), abs=1e-5)
