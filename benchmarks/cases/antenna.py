"""The antenna array of Postek et al. (2018), section 5.5: two chance constraints an angle."""

import cvxpy as cp
import numpy as np
from scipy.special import j0

import dro_toolkit as dro
from benchmarks.harness import Case, timed

RINGS, MAD, ERROR, EPS = 40, 0.5, 0.01, 0.01


def data(angles):
    """The diagram of each ring, which angles are sidelobes, and the bounds on the others."""
    degrees = np.linspace(0, 90, angles)
    radii = np.arange(1, RINGS + 1) / 10
    diagrams = np.pi * j0(2 * np.pi * np.outer(np.cos(np.radians(degrees)), radii))
    side = 1.0 * (degrees <= 70)
    return diagrams, side, np.where(degrees >= 77, 0.9, side - 1), 1 - side


def model(instance):
    diagrams, side, lower, upper = instance
    z = dro.Uncertain(dro.MeanMAD(np.zeros(RINGS), MAD, -1, 1, independent=True))
    x, tau = cp.Variable(RINGS), cp.Variable()
    diagram = diagrams @ cp.multiply(1 + ERROR * z, x)
    rows = [diagram <= upper + tau * side, diagram >= lower - tau * side]
    return cp.Problem(cp.Minimize(tau), [dro.chance(rows, EPS, joint=False)])


def toolkit(instance):
    return model(instance).solve(solver=cp.CLARABEL)


def by_hand(instance):
    """Theorem 1, where sigma^2 is the MAD. The two bounds at one angle share their margin."""
    diagrams, side, lower, upper = instance
    x, tau, size = cp.Variable(RINGS), cp.Variable(), cp.Variable(RINGS)
    guarded, margin = cp.Variable(diagrams.shape, nonneg=True), cp.Variable(len(side))
    ball = cp.norm(np.abs(diagrams) @ cp.diag(size) - guarded, 2, axis=1)
    constraints = [
        cp.abs(x) <= size,
        cp.sum(guarded, axis=1) + np.sqrt(2 * MAD * np.log(1 / EPS)) * ball <= margin,
        diagrams @ x + ERROR * margin <= upper + tau * side,
        diagrams @ x - ERROR * margin >= lower - tau * side,
    ]
    return cp.Problem(cp.Minimize(tau), constraints).solve(solver=cp.CLARABEL)


CASES = [Case("antenna", (100, 400), (1000,), data, toolkit, by_hand)]


def report(quick):
    """Building and compiling the model must take less time than the solver does."""
    angles = 100 if quick else 400
    problem, building = timed(model, data(angles))
    problem.solve(solver=cp.CLARABEL)
    building, solving = building + problem.compilation_time, problem.solver_stats.solve_time
    print("| model | angles | build and compile, s | solve, s | target |")
    print("|---|--:|--:|--:|---|")
    verdict = "met" if building < solving else "MISSED"
    print(f"| antenna | {angles} | {building:.2f} | {solving:.2f} | {verdict} |", flush=True)
