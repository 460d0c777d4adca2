"""The robust geometric programme of Roos (2021), Table 3.1: two-term log-sum-exp rows on a box.

The targets at n = m = 100 and L = 5: at most 2 times the hand-written time for each rule, and a
lifted solve that ends "optimal" with an error under 0.05%.
"""

import itertools
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import dro_toolkit as dro
from benchmarks.harness import Case

L = 5
MOST_ERROR = 0.05


def data(n, seed=0):
    """Row ``i`` has the exponents ``(B[i, k] @ z - 1) @ x``, for ``k`` = 0 and 1."""
    rng = np.random.default_rng(seed)
    return (rng.random((n, 2, n, L)) < 0.1) * rng.uniform(0, 1, (n, 2, n, L))


def model(B, method):
    m, _, n, _ = B.shape
    z, x = dro.Uncertain(dro.Box(-np.ones(L), 1)), cp.Variable(n)
    slopes = sp.csr_array(B.transpose(0, 1, 3, 2).reshape(-1, n)) @ x
    exponents = cp.reshape(slopes, (2 * m, L), order="C") @ z - cp.sum(x)
    rows = cp.log_sum_exp(cp.reshape(exponents, (m, 2), order="C"), axis=1)
    return cp.Problem(cp.Minimize(cp.sum(x)), [dro.robust(rows <= 0, method=method)])


def toolkit(B, method):
    return model(B, method).solve(cp.CLARABEL)


def by_hand(B, lifted):
    """Theorem 3.3 or 3.2 on the facets ``1 + z`` and ``1 - z``, as m by L matrices."""
    m, _, n, _ = B.shape
    x, u = cp.Variable(n), cp.Variable((m, L))
    facets, centre = [], []
    for k in range(2):
        slopes = sp.csr_array(B[:, k].transpose(0, 2, 1).reshape(-1, n)) @ x
        plus = cp.Variable((m, L))
        minus = plus - cp.reshape(slopes, (m, L), order="C")
        facets.append((plus - u, minus - u))
        centre.append(cp.sum(2 * u - plus - minus, axis=1) - cp.sum(x))
    if lifted:
        r = cp.Variable((m, L))
        weights = cp.hstack([r, r, 1 - 2 * cp.sum(r, axis=1, keepdims=True)])
        shares = [cp.Variable(weights.shape) for _ in range(2)]
        constraints = [shares[0] + shares[1] <= weights]
        for sides, middle, share in zip(facets, centre, shares, strict=True):
            constraints.append(cp.ExpCone(cp.hstack([*sides, middle[:, None]]), weights, share))
    else:
        constraints = [side <= 0 for sides in facets for side in sides]
        constraints.append(cp.log_sum_exp(cp.vstack(centre), axis=0) <= 0)
    return cp.Problem(cp.Minimize(cp.sum(x)), constraints).solve(cp.CLARABEL)


def at_vertices(B):
    """The exact model, solved."""
    x = cp.Variable(B.shape[2])
    vertices = np.array(list(itertools.product([-1, 1], repeat=L)))
    total = cp.Variable()
    exponents = [
        sp.csr_array(np.einsum("inl,vl->ivn", B[:, k], vertices).reshape(-1, x.size)) @ x - total
        for k in range(2)
    ]
    constraints = [cp.log_sum_exp(cp.vstack(exponents), axis=0) <= 0, total == cp.sum(x)]
    problem = cp.Problem(cp.Minimize(total), constraints)
    dro.solve(problem)
    return problem


def report(quick):
    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # The table has the statuses.
    print("| geometric programme, seed | exact | lifted, error | status | ldr, error | target |")
    print("|---|--:|--:|---|--:|---|")
    for seed in range(1 if quick else 5):
        B = data(100, seed)
        exact, lifted = at_vertices(B), model(B, "lifted")
        values = np.array([lifted.solve(cp.CLARABEL), toolkit(B, "ldr")])
        errors = 100 * np.expm1(values - exact.value)
        met = lifted.status == cp.OPTIMAL and errors[0] < MOST_ERROR
        print(
            f"| {seed} | {exact.value:.6f}, {exact.status} | {errors[0]:.4f}% | {lifted.status} "
            f"| {errors[1]:.2f}% | {'met' if met else 'MISSED'} |",
            flush=True,
        )


CASES = [
    Case(
        f"geometric programme, {method}",
        (100,),
        (),
        data,
        partial(toolkit, method=method),
        partial(by_hand, lifted=method == "lifted"),
        tolerance=1e-4,
    )
    for method in ("ldr", "lifted")
]
