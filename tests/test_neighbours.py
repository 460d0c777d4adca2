"""The package beside other versions of CVXPY, its gradients and nonlinear solvers, and HiGHS."""

import pickle
import runpy
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.dnlp2smooth.dnlp2smooth import Dnlp2Smooth

import dro_toolkit as dro
from dro_toolkit import _pin
from dro_toolkit.applications import LinearProgram

PACKAGE = Path(dro.__file__).parent
TRIANGLE = [[1, 1], [-1, 0], [0, -1]], [1, 0, 0]


def demand():
    return dro.Uncertain(dro.MeanMAD(5, 1.5, 0, 10))


def packing():
    """The optimum is x = (4 room / 3, 4 room / 3)."""
    z = dro.Uncertain(dro.Polyhedron(*TRIANGLE))
    x, room = cp.Variable(2, nonneg=True), cp.Parameter(value=1.1)
    profit = cp.sum(x) - 0.05 * cp.sum_squares(x)
    return cp.Problem(cp.Maximize(profit), [dro.robust((1 + z) @ x <= 4 * room)]), x, room


def reserve():
    x, level, floor = cp.Variable(), cp.Parameter(name="level", value=8), cp.Parameter(value=1)
    tail = dro.sup_probability(demand() >= level)
    return cp.Problem(cp.Minimize(x), [x >= tail + 2 * floor]), x, level, floor


def test_the_version_check_has_the_range_of_the_pin():
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
    assert _pin.REQUIREMENT in project["project"]["dependencies"]
    for version in ("1.9.4", "1.9.12", "1.9.5.dev0+g12"):
        _pin.require_supported(version)


@pytest.mark.parametrize("version", ["1.9.3", "1.9", "1.6.7", "1.10.0", "2.0.0rc1", "unknown"])
def test_another_cvxpy_is_refused_on_import(version, monkeypatch):
    monkeypatch.setattr(cp, "__version__", version)
    with pytest.raises(ImportError, match=f"(?s)CVXPY {version} .*pip install --force-reinstall"):
        runpy.run_path(_pin.__file__)


def test_the_version_check_is_the_first_import():
    lines = (PACKAGE / "__init__.py").read_text().splitlines()
    assert "import _pin" in next(line for line in lines if line.startswith(("from ", "import ")))


def test_only_hidden_variables_have_a_gradient_of_zero():
    problem, x, _ = packing()
    hidden = [v for v in problem.variables() if v is not x]
    assert hidden and x.gradient is None
    assert all(np.array_equal(v.gradient, np.zeros(v.shape)) for v in hidden)


def test_backward_counts_the_users_variables_only():
    pytest.importorskip("diffcp")
    problem, _, room = packing()
    problem.solve(requires_grad=True, eps=1e-10)
    problem.backward()
    assert room.gradient == pytest.approx(8 / 3, abs=1e-4)


def test_a_computed_bound_refuses_what_backward_and_derivative_ask_of_it():
    problem = pickle.loads(pickle.dumps(reserve()[0]))
    named = {p.name(): p for p in problem.parameters()}
    computed, level = named["computed_by_dro_toolkit"], named["level"]
    with pytest.raises(dro.UnsupportedError, match="with respect to level"):
        computed.gradient = 1.0
    assert computed.delta is None
    level.delta = 0.1
    with pytest.raises(dro.UnsupportedError, match="with respect to level"):
        _ = computed.delta


def test_every_computed_parameter_guards_its_derivative():
    users = [p.name for p in PACKAGE.rglob("*.py") if "cp.CallbackParam(" in p.read_text("utf-8")]
    assert not users, "Use DerivedParameter."


def test_a_derivative_through_a_computed_bound_is_refused_and_any_other_is_right():
    pytest.importorskip("diffcp")
    problem, x, level, floor = reserve()
    problem.solve(requires_grad=True, eps=1e-10)
    floor.delta = 1.0
    problem.derivative()
    assert x.delta == pytest.approx(2, abs=1e-4)
    level.delta = 1.0
    for differentiate in (problem.backward, problem.derivative):
        with pytest.raises(dro.UnsupportedError, match="level"):
            differentiate()

    constant = dro.sup_value(cp.sum(dro.Uncertain(dro.Polyhedron(*TRIANGLE))))
    problem = cp.Problem(cp.Minimize(x), [x >= constant + 2 * floor])
    problem.solve(requires_grad=True, eps=1e-10)
    problem.backward()
    assert floor.gradient == pytest.approx(2, abs=1e-4)


def test_a_layer_has_the_gradient_or_refuses():
    torch, layers = pytest.importorskip("torch"), pytest.importorskip("cvxpylayers.torch")
    problem, x, room = packing()
    value = torch.tensor(1.1, dtype=torch.float64, requires_grad=True)
    layer = layers.CvxpyLayer(problem, [room], [x])
    layer(value, solver_args={"eps": 1e-10})[0].sum().backward()
    assert value.grad.item() == pytest.approx(8 / 3, abs=1e-4)
    problem, x, *parameters = reserve()
    with pytest.raises(ValueError, match="must exactly match"):
        layers.CvxpyLayer(problem, parameters, [x])


def test_the_smooth_form_keeps_the_hidden_constraints():
    problem, _, _ = packing()
    smooth, _ = Dnlp2Smooth().apply(
        cp.Problem(cp.Minimize(-problem.objective.expr), problem.constraints)
    )
    assert not dro.explain(smooth).atoms
    assert -smooth.solve(cp.CLARABEL) == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)


def test_a_nonlinear_solver_finds_the_optimum():
    pytest.importorskip("unopy")
    problem, x, room = packing()
    q = cp.Variable(value=4.0)
    cost = dro.sup_expectation(cp.square(q - demand())) + dro.sup_expectation(demand())
    nonlinear = cp.Problem(
        cp.Minimize(cost + cp.nlp.sin(q) - problem.objective.expr), problem.constraints
    )
    nonlinear.solve(nlp=True, solver="UNO")
    grid = np.linspace(4, 6, 20001)
    assert q.value == pytest.approx(grid[np.argmin((grid - 5) ** 2 + np.sin(grid))], abs=1e-3)
    assert x.value == pytest.approx(4 * room.value / 3, abs=1e-5)


@pytest.mark.parametrize(
    ("law", "loss", "message"),
    [
        (dro.Chebyshev([1, 2], np.eye(2)), lambda v: cp.max(cp.abs(v)), "lambda_max"),
        (dro.MeanMAD([1, 2], 0.4, 0, 5, independent=True), cp.norm, "pnorm along an axis"),
        (dro.MeanMAD([1, 2], 0.4, 0, 5, independent=True), cp.log_sum_exp, "exp along an axis"),
    ],
)
def test_a_counterpart_without_a_smooth_form_is_refused_by_name(law, loss, message):
    atom = dro.sup_expectation(loss(dro.Uncertain(law) - cp.Variable(2)))
    with pytest.raises(dro.UnsupportedError, match=f"(?s)sup_expectation.*nlp=True.*{message}"):
        cp.Problem(cp.Minimize(atom)).solve(nlp=True)


@pytest.mark.parametrize(
    "inner_solve",
    [
        lambda: dro.Polyhedron(*TRIANGLE),
        lambda: LinearProgram.from_arrays([1, 1], [[-1.5, -2.5]], [-1]).with_uncertainty(rhs=0.1),
        lambda: dro.recourse(cp.Minimize(y := cp.Variable()), [y >= demand()], [y]).at(3),
        lambda: dro.solve(cp.Problem(cp.Minimize(y := cp.Variable()), [y >= 1]), cp.HIGHS),
    ],
)
def test_inner_solves_leave_the_threads_of_highs_to_the_user(inner_solve):
    def statuses(threads):
        for _ in range(2):
            inner_solve()
            x = cp.Variable(integer=True)
            problem = cp.Problem(cp.Maximize(x), [2 * x <= 3])
            problem.solve(cp.HIGHS, threads=threads)
            yield problem.status

    for threads in (2, 3):  # One of them is not the default. A new thread has no scheduler yet.
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(list, statuses(threads)).result() == [cp.OPTIMAL] * 2


def test_a_second_stage_has_a_smooth_form():
    order, short = cp.Variable(), cp.Variable(nonneg=True)
    later = dro.recourse(cp.Minimize(3 * short), [short >= demand() - order], [short])
    problem = cp.Problem(cp.Minimize(order + dro.sup_expectation(later)))
    assert problem.is_dnlp()
    smooth, _ = Dnlp2Smooth().apply(problem)
    assert smooth.solve(cp.HIGHS) == pytest.approx(5 + 3 * 0.75, rel=1e-6)
