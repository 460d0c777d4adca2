"""The routes are complete and consistent, and keep every released name."""

import graphlib
import pickle

import cvxpy as cp
import grimp
import pytest

import dro_toolkit as dro
from dro_toolkit.planning.rule import Only, Rule
from dro_toolkit.planning.task import OPERATORS
from dro_toolkit.routes import PLANNER, ROUTES

EVERY = [route for by_operator in ROUTES.values() for route in by_operator.values()]
RELEASED = """
affine-part aggregate aggregate-dependent aggregate-independent aggregate-variance
any-dependence ball-box bernstein bernstein-soc bonferroni box budget cantelli cells
certain-rows chords common-law comonotone components concave conditional-mean conditional-tail
cone cone-unbounded conic convex-concave convolution count coupling cvar discretised distance
divergence duality ellipsoid ellipsoid-tail envelopes event-points exp-polynomial gauge
half-space independent-exponential independent-quadratic independent-tail interval interval-tail
jensen largest-samples ldr lifted lifted-cone lipschitz lorentz majorant marginals markov mean
mean-deviation monotone narrow nearest-samples nested nominal normal-envelope orthants pieces
point-mass point-tail polynomial priced-pieces priced-scenarios product quadratic
quadratic-correlations quadratic-part quadratic-pieces quantile quantile-sum radial relax
risk-sharing root-mean-square s-lemma same-event sample-average samples samples-in-event scalar
scaled-cvar second-moment semidefinite separable shift spread square static sum-of-squares
sum-tail summed support tail tangents termwise three-point threshold trapezoid two-point
two-point-search unconditional vertices wasserstein worst-mean worst-point
""".split()  # noqa: SIM905


def bare(rule):
    return rule.rule if isinstance(rule, Only) else rule


def descendants(kind):
    return [found for child in kind.__subclasses__() for found in (child, *descendants(child))]


def test_every_set_has_a_route_for_every_operator():
    assert all(set(routes) == {*OPERATORS, "probability"} for routes in ROUTES.values())


def test_every_rule_is_on_a_route():
    listed = {type(bare(rule)) for route in EVERY for rule in route.rules}
    rules = {kind for kind in descendants(Rule) if kind.__module__.startswith("dro_toolkit.rules")}
    assert {kind for kind in rules if not kind.__subclasses__()} <= listed


def test_no_entry_waits_for_rows_that_cannot_come():
    for route in EVERY:
        for exact, rules in ((True, route.exact), (False, route.automatic[len(route.exact) :])):
            for rule in map(bare, rules):
                assert rule.exact == exact or type(rule).is_exact is not Rule.is_exact, rule


def test_every_released_method_is_still_known():
    assert set(RELEASED) <= PLANNER.methods


def test_no_module_imports_itself_through_others():
    graph = grimp.build_graph("dro_toolkit", exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_a_task_that_is_computed_later_takes_its_planner_along():
    z, level = dro.Uncertain(dro.Chebyshev([0, 0], [[1, 0], [0, 1]])), cp.Parameter(value=2.0)
    atom, level = pickle.loads(
        pickle.dumps((dro.sup_probability(cp.max(cp.abs(z)) >= level), level))
    )
    level.value = 4.0
    assert atom.value == pytest.approx(2 / 16, rel=1e-6)
