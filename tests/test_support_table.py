"""docs/support.md tells the truth. ``python -m tests.test_support_table`` rewrites its table."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import dro_toolkit as dro

PAGE = Path(__file__).parent.parent / "docs" / "support.md"
MEAN, STD = np.array([1.0, 2.0]), np.array([0.5, 0.4])
COV = np.array([[0.25, 0.05], [0.05, 0.16]])
SAMPLES = np.random.default_rng(0).uniform([0.2, 1], [2, 3], (40, 2))
BOX = {"lower": 0, "upper": 5}

SETS = {
    "`MeanMAD`": lambda: dro.MeanMAD(MEAN, STD, **BOX),
    "`MeanMAD`, independent": lambda: dro.MeanMAD(MEAN, STD, **BOX, independent=True),
    "`MeanMADBeta`, independent": lambda: dro.MeanMADBeta(MEAN, STD, 0.4, **BOX, independent=True),
    "`IntervalMAD`": lambda: dro.MeanMAD.from_samples(SAMPLES, **BOX, confidence=0.9),
    "`Chebyshev`": lambda: dro.Chebyshev(MEAN, COV),
    "`Chebyshev`, bounded": lambda: dro.Chebyshev(MEAN, COV, **BOX),
    "`Chebyshev`, `std` alone": lambda: dro.Chebyshev(MEAN, std=STD),
    "`DelageYe`": lambda: dro.Chebyshev.from_samples(SAMPLES, confidence=0.9),
    "`Gelbrich`": lambda: dro.Gelbrich(MEAN, COV, 0.1),
    "`Unimodal`": lambda: dro.Unimodal(MEAN, COV),
    "`Monotone`": lambda: dro.Monotone(MEAN, COV, gamma=2),
    "`ChoquetStar`": lambda: dro.ChoquetStar(MEAN, COV, generator=stats.beta(2, 3)),
    "`Moments` (scalar)": lambda: dro.Moments([1, 1.5, 2.8], **BOX),
    "`MeanDispersion`": lambda: dro.MeanDispersion(MEAN, lambda z: cp.huber(z - MEAN), STD, **BOX),
    "`Conditional` on `MeanMAD`": lambda: dro.Conditional(
        dro.MeanMAD(MEAN, STD, **BOX), lambda z: [z[0] >= 0.2]
    ),
    "`Conditional` on `Chebyshev`": lambda: dro.Conditional(
        dro.Chebyshev(MEAN, COV), lambda z: [z[0] >= 0.2]
    ),
    "`Wasserstein`": lambda: dro.Wasserstein(SAMPLES, 0.1, **BOX),
    "`Wasserstein`, a label": lambda: dro.Wasserstein(SAMPLES[:6], 0.1, scale=[1, 0], **BOX),
    "`Wasserstein`, order 2": lambda: dro.Wasserstein(SAMPLES[:6], 0.1, order=2, **BOX),
    "`Wasserstein`, order infinity": lambda: dro.Wasserstein(SAMPLES[:6], 0.1, order=np.inf, **BOX),
    "`Divergence`": lambda: dro.Divergence(SAMPLES, 0.1),
    "`Scenarios`": lambda: dro.Scenarios(SAMPLES, np.arange(40) / 780),
    "`EventWise` on boxes": lambda: dro.EventWise(
        2,
        [lambda z, k=k: [z >= k, z <= 3 + k] for k in range(2)],
        expectations=[([0, 1], lambda mean: [mean == MEAN])],
    ),
    "`Box`": lambda: dro.Box(MEAN - STD, MEAN + STD),
    "`Budget`": lambda: dro.Budget(MEAN, STD, 1.5),
    "`Polyhedron`": lambda: dro.Polyhedron([[-1, 0], [0, -1], [1, 2]], [0, 0, 6]),
    "`Ellipsoid`": lambda: dro.Ellipsoid(MEAN, COV),
    "`ConvexSet`": lambda: dro.ConvexSet(2, lambda z: [cp.norm(z - MEAN) <= 1, z[0] <= 1.5]),
}
EXPRESSIONS = {
    "affine": lambda z, x: z @ x,
    "separable convex": lambda z, x: cp.sum(cp.abs(z - x)),
    "maximum of affine": lambda z, x: cp.maximum(z @ x, 2 * z[0], 3),
    "smooth convex": lambda z, x: cp.log_sum_exp(cp.hstack([z @ x, 2 * z[0], 3])),
    "concave": lambda z, x: x[0] * cp.minimum(cp.sum(z), 3),
}
OPERATORS = {
    "expectation": dro.sup_expectation,
    "CVaR": lambda expr: dro.sup_cvar(expr, 0.1),
    "quantile, `chance`": lambda expr: dro.sup_quantile(expr, 0.1),
    "probability": lambda expr: dro.sup_probability(expr >= 4),
    "value, `robust`": dro.sup_value,
}


def verdict(own, operator, expression):
    z = cp.vec(dro.Uncertain(own), order="C")
    x = (
        np.linspace(1, 1.5, z.size)
        if operator == "probability"
        else cp.Variable(z.size, nonneg=True)
    )
    try:
        report = dro.explain(OPERATORS[operator](EXPRESSIONS[expression](z, x)))
    except (dro.UnsupportedError, dro.TooLargeError):
        return "unsupported"
    notes = " ".join(report.notes)
    if "Infinite:" in notes:
        return "infinite" if report.exact else "unsupported"
    label = "exact" if report.exact else "safe"
    value_only = "cannot be used in a problem" in notes and operator != "probability"
    return f"{label}, value only" if value_only else label


def rows(name):
    own = SETS[name]()
    for operator in OPERATORS:
        cells = (verdict(own, operator, expression) for expression in EXPRESSIONS)
        yield f"| {' | '.join([name, operator, *cells])} |"


@pytest.mark.long
@pytest.mark.parametrize("name", SETS)
def test_the_table_is_true(name):
    lines = PAGE.read_text(encoding="utf-8").splitlines()
    assert [line for line in lines if line.startswith(f"| {name} |")] == list(rows(name))


def test_the_table_has_every_set():
    sets = [
        n
        for n in dro.__all__
        if isinstance(kind := getattr(dro, n), type) and hasattr(kind, "_shown")
    ]
    assert all(any(f"`{name}`" in row for row in SETS) for name in sets)


if __name__ == "__main__":
    header = f"| set | operator | {' | '.join(EXPRESSIONS)} |"
    table = [
        header,
        "|---" * (2 + len(EXPRESSIONS)) + "|",
        *(row for name in SETS for row in rows(name)),
    ]
    text = PAGE.read_text(encoding="utf-8").partition("| set | operator |")[0]
    PAGE.write_text(text + "\n".join(table) + "\n", encoding="utf-8")
