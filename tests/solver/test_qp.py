"""The quadratic programme of one step."""

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from cloaf.solver.qp import QPWorkspace, solve_qp

# Compiled helpers have no entry from Python.
solve = numba.njit(lambda qp, unconstrained, x: solve_qp(qp, unconstrained, 1.0, len(x), len(qp.bounds), x))


@given(st.integers(0, 10**6))
def test_the_solution_matches_scipy_and_meets_the_kkt_conditions(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(5, 5))
    hessian = root @ root.T + np.eye(5)
    linear = rng.normal(size=5)
    normals = rng.normal(size=(9, 5))
    normals[8] = normals[0]  # Contacts are often linearly dependent.
    bounds = normals @ rng.normal(size=5) - rng.random(9)

    inverse_factor = np.linalg.inv(np.linalg.cholesky(hessian))
    qp = QPWorkspace.allocate(5, 9)
    qp.normals[:] = normals @ inverse_factor.T
    qp.bounds[:] = bounds
    x = np.zeros(5)
    assert solve(qp, inverse_factor @ linear, x)
    step = x @ inverse_factor

    constraints = {"type": "ineq", "fun": lambda w: normals @ w - bounds}
    expected = minimize(lambda w: w @ hessian @ w / 2 - linear @ w, np.zeros(5), constraints=constraints, tol=1e-12)
    assert np.allclose(step, expected.x, atol=1e-4)
    assert np.allclose(hessian @ step - linear, qp.multipliers @ normals)
    assert (qp.multipliers >= 0).all()
    assert np.allclose(qp.multipliers * (normals @ step - bounds), 0, atol=1e-5)


def test_contradictory_constraints_are_reported():
    qp = QPWorkspace.allocate(2, 2)
    qp.normals[:] = [[1, 0], [-1, 0]]
    qp.bounds[:] = 1
    assert not solve(qp, np.zeros(2), np.zeros(2))
