"""Each of CVXPY's internals that the package leans on, so that a new release fails here by name."""

import ast
import inspect
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import dro_toolkit as dro
from dro_toolkit import _cvxpy
from dro_toolkit._cvxpy import AtomKind, ConeProgram, atom_kind
from dro_toolkit.atoms import plan

x, y, X = cp.Variable(3), cp.Variable(3), cp.Variable((3, 3), symmetric=True)
t = cp.Variable(nonneg=True)
EXAMPLES = {
    "OTHER": [x, cp.Constant(1), None, cp.kl_div(x, y)],
    "ADD": [x + y, x - y],
    "NEGATE": [-x],
    "SUM": [cp.sum(x)],
    "CUMSUM": [cp.cumsum(x)],
    "TRACE": [cp.trace(X)],
    "CONJ": [cp.conj(x)],
    "REAL": [cp.real(x)],
    "BROADCAST": [cp.promote(t, (3,)), cp.broadcast_to(x, (2, 3))],
    "REARRANGE": [
        *(x[1:], x[[0, 2]], cp.vec(X, order="C"), cp.transpose(X), cp.upper_tri(X)),
        *(cp.hstack([x, y]), cp.vstack([x, y]), cp.concatenate([x, y]), cp.diag(x), cp.diag(X)),
    ],
    "MULTIPLY": [2 * x, cp.multiply(x, y)],
    "DIVIDE": [x / 2],
    "MATMUL": [np.eye(3) @ x],
    "KRON": [cp.kron(np.eye(2), X)],
    "CONVOLVE": [cp.convolve(np.ones(2), x)],
    "ABS": [cp.abs(x)],
    "ENTR": [cp.entr(x)],
    "EXP": [cp.exp(x)],
    "HUBER": [cp.huber(x)],
    "LOG": [cp.log(x)],
    "LOG1P": [cp.log1p(x)],
    "LOGISTIC": [cp.logistic(x)],
    "MAXIMUM": [cp.maximum(x, y), cp.pos(x)],
    "MINIMUM": [cp.minimum(x, y)],
    "POWER": [cp.square(x), cp.sqrt(x), cp.inv_pos(x), cp.power(x, 1.5, approx=False)],
    "XEXP": [cp.xexp(x)],
    "CUMMAX": [cp.cummax(x)],
    "DOTSORT": [cp.dotsort(x, [1, 2])],
    "GEO_MEAN": [cp.geo_mean(x), cp.geo_mean(x, approx=False)],
    "LAMBDA_MAX": [cp.lambda_max(X)],
    "LAMBDA_SUM_LARGEST": [cp.lambda_sum_largest(X, 2)],
    "LOG_SUM_EXP": [cp.log_sum_exp(x)],
    "MAX": [cp.max(x)],
    "MIN": [cp.min(x)],
    "NORM1": [cp.norm(x, 1)],
    "NORM_INF": [cp.norm(x, "inf")],
    "NORM_NUC": [cp.norm(X, "nuc")],
    "PNORM": [cp.norm(x), cp.pnorm(x, 3, approx=False)],
    "PROD": [cp.prod(x)],
    "QUAD_FORM": [cp.quad_form(x, np.eye(3))],
    "QUAD_OVER_LIN": [cp.sum_squares(x)],
    "SIGMA_MAX": [cp.norm(X, 2)],
    "SUM_LARGEST": [cp.sum_largest(x, 2)],
    "INDICATOR": [cp.transforms.indicator([x >= 0])],
    "PARTIAL_PROBLEM": [partial_optimize(cp.Problem(cp.Minimize(t), [x <= t]), [t])],
    "PERSPECTIVE": [cp.perspective(cp.sum_squares(x), t)],
    "SUPPORT_FUNCTION": [cp.suppfunc(x, [cp.norm(x) <= 1])(y)],
}


@pytest.mark.parametrize("name", AtomKind.__members__)
def test_public_functions_build_the_classes_in_the_table(name):
    assert {atom_kind(node).name for node in EXAMPLES[name]} == {name}


def test_a_subclass_is_another_kind_but_inherits():
    class exp(cp.exp):
        pass

    assert atom_kind(exp(x)) is AtomKind.OTHER
    assert _cvxpy.inherited_kinds(exp(x)) == [AtomKind.EXP]
    assert _cvxpy.inherited_kinds(cp.log1p(x)) == [AtomKind.LOG1P, AtomKind.LOG]


def test_base_classes():
    assert isinstance(cp.exp(x), _cvxpy.Elementwise)
    assert not isinstance(cp.norm(x), _cvxpy.Elementwise | _cvxpy.AffAtom)
    assert isinstance(cp.norm(x), _cvxpy.Atom) and not isinstance(x, _cvxpy.Atom)
    assert isinstance(cp.sum(x), _cvxpy.AffAtom)
    assert isinstance(cp.psd_wrap(X), _cvxpy.Wrap)


def test_comparisons_keep_their_sides_in_order():
    for constraint in (x <= y, y >= x):
        assert isinstance(constraint, _cvxpy.Inequality)
        assert constraint.args[0] is x and constraint.args[1] is y
    assert isinstance(x == y, _cvxpy.Equality)


def test_wraps_declare_a_sign():
    assert _cvxpy.nonneg_wrap(x).is_nonneg() and _cvxpy.nonpos_wrap(x).is_nonpos()


def test_atoms_by_cone():
    atoms = [cp.norm(x), cp.power(x, 1.5, approx=False), cp.exp(x), cp.lambda_max(X), cp.abs(x)]
    cones = [[c for c, listed in _cvxpy.ATOMS_BY_CONE.items() if type(a) in listed] for a in atoms]
    assert cones == [["second-order"], ["power"], ["exponential"], ["semidefinite"], []]


def test_nonneg_arguments():
    atoms = [cp.exp(x), cp.sqrt(x), cp.quad_over_lin(x, t), cp.rel_entr(x, y)]
    assert [_cvxpy.nonneg_arguments(atom) for atom in atoms] == [(), (0,), (1,), (0, 1)]


def test_a_problem_that_is_not_dpp_is_copied_with_numbers_at_each_solve():
    copies, level, v = [], cp.Parameter(value=1.0), cp.Variable()

    class Watched(cp.AddExpression):
        def copy(self, args=None, id_objects=None):
            copies.append(args[1].value)
            return args[0] + args[1]

    problem = cp.Problem(cp.Minimize(v), [Watched([v, cp.abs(level)]) >= 0])
    for level.value in (2.0, 3.0):
        assert problem.solve(cp.HIGHS, ignore_dpp=True) == pytest.approx(-level.value, abs=1e-9)
    assert copies == [2, 3] and not problem.is_dpp()
    assert not _cvxpy.with_numbers(level * v).parameters()


def test_ids():
    taken = _cvxpy.new_id()
    assert taken < _cvxpy.next_id() == cp.Variable().id
    _cvxpy.reserve_ids(taken + 100)
    _cvxpy.reserve_ids(0)
    assert cp.Variable().id == taken + 100


def test_store_value_skips_the_checks():
    variable = cp.Variable(nonneg=True)
    _cvxpy.store_value(variable, np.array(-1.0))
    assert variable.value == -1


class Seven(_cvxpy.SelfValuedAtom, _cvxpy.Wrap):
    def compute_value(self):
        self.was_unpacking = _cvxpy.is_unpacking()
        return 7.0


def test_an_enclosing_atom_reads_a_computed_value():
    assert cp.square(Seven(cp.Variable())).value == 49


def test_a_registered_form_reaches_the_solver_and_unpacking_is_seen():
    _cvxpy.register_canonical_form(Seven, lambda atom, args: (args[0], [args[0] >= 7]))
    variable = cp.Variable()
    atom = Seven(variable)
    cp.Problem(cp.Minimize(atom)).solve(solver=cp.CLARABEL)
    assert variable.value == pytest.approx(7, abs=1e-6)
    assert atom.was_unpacking
    assert atom.value == 7 and not atom.was_unpacking


def test_a_solve_does_not_evaluate_its_objective_again(monkeypatch):
    z = dro.Uncertain(dro.Chebyshev(np.ones(2), np.eye(2)))
    order = cp.Variable(2)
    worst = dro.sup_expectation(cp.max(cp.hstack([z - order, order - z])))
    evaluations, evaluate = [], plan.evaluate
    monkeypatch.setattr(plan, "evaluate", lambda *a: evaluations.append(a) or evaluate(*a))
    optimum = cp.Problem(cp.Minimize(worst)).solve(solver=cp.CLARABEL)
    assert not evaluations
    assert worst.value == pytest.approx(optimum, abs=1e-5)
    assert len(evaluations) == 1


def test_rows_of_a_cone_program_come_in_the_stated_order():
    v = cp.Variable()
    constraints = [
        cp.PowConeND(cp.hstack([v + 14, v + 15, v + 16]), v + 17, np.array([0.5, 0.25, 0.25])),
        cp.PowCone3D(v + 11, v + 12, v + 13, 0.25),
        cp.ExpCone(v + 8, v + 9, v + 10),
        cp.bmat([[v + 5, v + 6 / np.sqrt(2)], [v + 6 / np.sqrt(2), v + 7]]) >> 0,
        cp.SOC(v + 3, cp.hstack([v + 4])),
        v <= 2,
        v == 1,
    ]
    program = ConeProgram(cp.Problem(cp.Minimize(3 * v), constraints))
    np.testing.assert_allclose(program.b, np.arange(1, 18), atol=1e-12)
    np.testing.assert_array_equal(program.A.toarray()[:4, 0], [1, 1, -1, -1])
    assert program.c.tolist() == [3]
    assert program.cone_sizes == [1, 1, 2, 3, 3, 3, 4]
    assert [list(exponents) for exponents in program.power] == [[0.25, 0.75], [0.5, 0.25, 0.25]]


def test_highs_keeps_bounds_apart_from_rows():
    v = cp.Variable(2, bounds=[1, 4])
    program = ConeProgram(cp.Problem(cp.Minimize(cp.sum(v)), [v[0] <= 3, v[1] == 2]), cp.HIGHS)
    assert (program.lower.tolist(), program.upper.tolist()) == ([1, 1], [4, 4])
    assert (program.zero, program.b.tolist()) == (1, [2, 3])


def test_a_program_without_rows_has_an_empty_matrix():
    program = ConeProgram(cp.Problem(cp.Minimize(cp.sum(x))))
    assert (program.A.shape, program.b.shape, program.cone_sizes) == ((0, 3), (0,), [])


def test_clarabel_solves_the_data_and_the_problem_takes_the_solution():
    v = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(v) + 1), [v >= 2])
    program = ConeProgram.with_linear_objective(problem)
    result = program.run_clarabel(10 * program.c, program.A, program.b, {})
    assert result.solved and not result.infeasible
    np.testing.assert_allclose(program.A @ result.x + result.slack, program.b, atol=1e-6)
    np.testing.assert_allclose(program.A.T @ result.prices, -10 * program.c, atol=1e-6)
    program.unpack(result.x)
    assert problem.status == cp.OPTIMAL
    assert (v.value, problem.value) == pytest.approx((2, 5), abs=1e-6)


def test_clarabel_reports_infeasibility():
    v = cp.Variable()
    program = ConeProgram(cp.Problem(cp.Minimize(v), [v >= 2, v <= 1]))
    result = program.run_clarabel(program.c, program.A, program.b, {})
    assert result.infeasible and not result.solved


INTERNAL_METHODS = {
    *("save_value", "get_problem_data", "solve_via_data", "unpack_results"),
    *("_domain", "_value_impl"),
}


def descendants(base):
    return {base}.union(*map(descendants, base.__subclasses__()))


def internal_uses(source):
    """The lines that reach into a submodule of CVXPY, use an internal method, or name an atom."""
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    uses = [a for a in attributes if a.attr in INTERNAL_METHODS]
    uses += [
        a
        for a in attributes
        if ast.unparse(a.value) in ("cp", "cvxpy") and inspect.ismodule(getattr(cp, a.attr, None))
    ]
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom) and " cvxpy." in ast.unparse(node):
            uses.append(node)

    # The name of a class may be shown in a message, but not be used beside that of an atom.
    shown = {inner for node in nodes if isinstance(node, ast.JoinedStr) for inner in ast.walk(node)}
    atom_names = {atom_class.__name__ for atom_class in descendants(_cvxpy.Atom)}
    texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
    for a in attributes:
        if a.attr == "__name__" and a not in shown:
            of_atom = any(word in ast.unparse(a) for word in ("atom", "node", "expr"))
            uses += [a] * (of_atom or bool(texts & atom_names))
    return sorted({node.lineno for node in uses})


@pytest.mark.parametrize(
    "line",
    [
        "from cvxpy.atoms.atom import Atom",
        "import cvxpy.settings",
        "cp.constraints.Inequality",
        "variable.save_value(1)",
        "type(item).__name__ == 'huber'",
        "name = type(function.atom).__name__",
    ],
)
def test_a_use_of_an_internal_is_seen(line):
    assert internal_uses(line) == [1]


def test_no_other_module_uses_an_internal():
    home = Path(_cvxpy.__file__)
    uses = [
        f"{path.relative_to(home.parent)}:{line}"
        for path in sorted(home.parent.rglob("*.py"))
        if path != home
        for line in internal_uses(path.read_text(encoding="utf-8"))
    ]
    assert not uses, f"Take these from _cvxpy.py: {uses}"
