"""How long it takes to refuse a model that is far too large, with 2 GB of address space."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np

import dro_toolkit as dro
from benchmarks.harness import timed

N, CAP = 200, 2 * 1024**3
RNG = np.random.default_rng(0)
MEAN, A, SAMPLES = RNG.uniform(1, 2, N), RNG.normal(size=(N, N)), RNG.uniform(0, 4, (50, N))

SETS = {
    "independent": lambda: dro.MeanMAD(MEAN, 0.5, 0, 4, independent=True),
    "beta": lambda: dro.MeanMADBeta(MEAN, 0.5, 0.5, 0, 4, independent=True),
    "dependent": lambda: dro.MeanMAD(MEAN, 0.5, 0, 4),
    "interval": lambda: dro.MeanMAD.from_samples(SAMPLES, lower=0, upper=4, confidence=0.9),
    "covariance": lambda: dro.Chebyshev(MEAN, A @ A.T / N),
    "std": lambda: dro.Chebyshev(MEAN, std=1),
    "conditional": lambda: dro.Conditional(SETS["covariance"](), lambda z: [z[0] >= 0]),
    "wasserstein": lambda: dro.Wasserstein(SAMPLES, 0.1, lower=0, upper=4),
    "box": lambda: dro.Box(0 * MEAN, MEAN),
    "budget": lambda: dro.Budget(MEAN, 1, 20),
}
EXPRESSIONS = {
    "norm": lambda z, x: cp.norm(A @ z - x),
    "sum of maxima": lambda z, x: cp.norm1(A @ z - x),
    "maximum": lambda z, x: cp.max(A @ cp.multiply(z, x)),
    "squares": lambda z, x: cp.sum_squares(A @ z - x),
    "concave": lambda z, x: cp.min(A @ z),
}
MODELS = [
    (dro.sup_expectation, "independent", "norm"),
    (lambda expr, **options: dro.sup_cvar(expr, 0.1, **options), "independent", "sum of maxima"),
    (dro.sup_expectation, "beta", "concave"),
    (dro.sup_expectation, "dependent", "norm"),
    (dro.sup_expectation, "dependent", "sum of maxima"),
    (dro.sup_expectation, "dependent", "concave"),
    (dro.sup_expectation, "interval", "norm"),
    (dro.sup_expectation, "covariance", "maximum"),
    (dro.sup_expectation, "covariance", "sum of maxima"),
    (dro.sup_expectation, "std", "squares"),
    (dro.sup_expectation, "conditional", "maximum"),
    (dro.sup_expectation, "wasserstein", "norm"),
    (dro.sup_value, "box", "norm"),
    (dro.sup_value, "box", "sum of maxima"),
    (dro.sup_value, "budget", "norm"),
]


def refusals():
    """The set, the expression, what ``method="exact"`` raised, and the seconds."""
    try:
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    except (ImportError, ValueError):  # Not every system has such a limit.
        pass
    rows = []
    for operator, known, name in MODELS:
        expr = EXPRESSIONS[name](dro.Uncertain(SETS[known]()), cp.Variable(N))
        rows.append((known, name, *timed(_outcome, operator, expr)))
    return rows


def _outcome(operator, expr):
    try:
        operator(expr, method="exact")
    except dro.DROError as error:
        return type(error).__name__
    return "not refused"


def in_a_new_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(refusals).result()


def report(quick):
    print(f"| refusal of {N} coordinates | expression | outcome | seconds |\n|---|---|---|--:|")
    for known, name, outcome, seconds in in_a_new_process():
        print(f"| {known} | {name} | {outcome} | {seconds:.2f} |")
