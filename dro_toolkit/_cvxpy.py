"""Everything that the package takes from CVXPY beyond its top-level names.

No other module imports from a submodule of CVXPY or compares the name of an atom's class.
tests/test_cvxpy.py checks each item, so that a new release of CVXPY fails there by name.
"""

from __future__ import annotations

import copy
import sys
import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from enum import Enum
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms import EXP_ATOMS, POWCONE_ATOMS, PSD_ATOMS, SOC_ATOMS
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality, Inequality
from cvxpy.lin_ops.lin_utils import ID_COUNTER, get_id
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dnlp2smooth.canonicalizers import SMOOTH_CANON_METHODS
from cvxpy.reductions.eval_params import replace_params_with_consts
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.nlp_solvers.diff_engine.registry import ATOM_CONVERTERS
from cvxpy.settings import INFEASIBLE_OR_UNBOUNDED
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from numpy.typing import NDArray

__all__ = [
    "ATOMS_BY_CONE",
    "FUNCTION_NAMES",
    "IMPLICIT_ATOMS",
    "INFEASIBLE_OR_UNBOUNDED",
    "AffAtom",
    "Atom",
    "AtomKind",
    "ClarabelResult",
    "CompiledProblem",
    "ConeData",
    "ConeLayout",
    "ConeProgram",
    "Elementwise",
    "Equality",
    "Inequality",
    "SelfValuedAtom",
    "SolverResult",
    "Wrap",
    "afresh",
    "atom_kind",
    "clear_solution",
    "function_name",
    "inherited_kinds",
    "is_unpacking",
    "kept_expressions",
    "new_id",
    "next_id",
    "nonneg_arguments",
    "nonneg_wrap",
    "nonpos_wrap",
    "register_canonical_form",
    "register_smooth_form",
    "reserve_ids",
    "store_value",
    "with_numbers",
    "without_smooth_form",
]


class AtomKind(Enum):
    """The nodes that the package tells apart, each with CVXPY's classes for it.

    Use `atom_kind`, not ``isinstance``: CVXPY derives ``log1p`` from ``log``, ``multiply`` from
    the matrix product, and ``lambda_sum_largest`` from ``lambda_max``.
    """

    OTHER = ()

    # Linear.
    ADD = (cp.AddExpression,)
    NEGATE = (NegExpression,)
    SUM = (cp.Sum,)
    CUMSUM = (cp.cumsum,)
    TRACE = (cp.Trace,)
    CONJ = (cp.conj,)
    REAL = (cp.real,)
    BROADCAST = (Promote, cp.broadcast_to)
    REARRANGE = (
        *(index, special_index, cp.reshape, cp.transpose, cp.upper_tri),
        *(Hstack, Vstack, Concatenate, diag_vec, diag_mat),
    )

    # Products and quotients of two arguments.
    MULTIPLY = (cp.multiply,)
    DIVIDE = (DivExpression,)
    MATMUL = (cp.MulExpression,)
    KRON = (cp.kron,)
    CONVOLVE = (cp.conv, cp.convolve)

    # Nonlinear, entry by entry.
    ABS = (cp.abs,)
    ENTR = (cp.entr,)
    EXP = (cp.exp,)
    HUBER = (cp.huber,)
    LOG = (cp.log,)
    LOG1P = (cp.log1p,)
    LOGISTIC = (cp.logistic,)
    MAXIMUM = (cp.maximum,)
    MINIMUM = (cp.minimum,)
    POWER = (cp.Power, cp.PowerApprox)
    XEXP = (cp.xexp,)

    # Nonlinear, of a whole array or along an axis.
    CUMMAX = (cp.cummax,)
    DOTSORT = (cp.dotsort,)
    GEO_MEAN = (cp.GeoMean, cp.GeoMeanApprox)
    LAMBDA_MAX = (cp.lambda_max,)
    LAMBDA_SUM_LARGEST = (cp.lambda_sum_largest,)
    LOG_SUM_EXP = (cp.log_sum_exp,)
    MAX = (cp.max,)
    MIN = (cp.min,)
    NORM1 = (cp.norm1,)
    NORM_INF = (cp.norm_inf,)
    NORM_NUC = (cp.normNuc,)
    PNORM = (cp.Pnorm, cp.PnormApprox)
    PROD = (cp.Prod,)
    QUAD_FORM = (cp.QuadForm,)
    QUAD_OVER_LIN = (cp.quad_over_lin,)
    SIGMA_MAX = (cp.sigma_max,)
    SUM_LARGEST = (cp.sum_largest,)

    # With expressions or constraints outside their arguments.
    INDICATOR = (indicator,)
    PARTIAL_PROBLEM = (PartialProblem,)
    PERSPECTIVE = (cp.perspective,)
    SUPPORT_FUNCTION = (SuppFuncAtom,)


_KINDS = {atom_class: kind for kind in AtomKind for atom_class in kind.value}
_SMOOTH_IF_SCALAR = (AtomKind.LOG_SUM_EXP, AtomKind.PNORM, AtomKind.QUAD_OVER_LIN)

ATOMS_BY_CONE = {
    "second-order": SOC_ATOMS,
    "power": POWCONE_ATOMS,
    "exponential": EXP_ATOMS,
    "semidefinite": PSD_ATOMS,
}
"""The classes of the atoms that CVXPY writes with each cone."""

FUNCTION_NAMES = {
    "Power": "power",
    "PowerApprox": "power",
    "Pnorm": "pnorm",
    "PnormApprox": "pnorm",
    "GeoMean": "geo_mean",
    "GeoMeanApprox": "geo_mean",
    "QuadForm": "quad_form",
    "MatrixFrac": "matrix_frac",
    "Concatenate": "concatenate",
    "Hstack": "hstack",
    "Vstack": "vstack",
    "Prod": "prod",
    "Sum": "sum",
    "Trace": "trace",
    "diag_mat": "diag",
    "diag_vec": "diag",
    "PartialProblem": "partial_optimize",
    "SuppFuncAtom": "suppfunc",
}
"""The function that the user calls, for each class of CVXPY that prints under another name."""

IMPLICIT_ATOMS = ("Promote", "broadcast_to")
"""How CVXPY prints what it adds to an expression to broadcast an operand."""


def function_name(atom: object) -> str:
    """The function that makes this atom, or a plain word for the result of arithmetic."""
    name = FUNCTION_NAMES.get(type(atom).__name__, type(atom).__name__)
    return name if hasattr(cp, name) and "Expression" not in name else "expression"


def atom_kind(node: object) -> AtomKind:
    """The kind of the node's very class; ``OTHER`` for anything else, such as a leaf or None."""
    return _KINDS.get(type(node), AtomKind.OTHER)


def inherited_kinds(node: object) -> list[AtomKind]:
    """The kinds of the node's class and of its base classes, nearest first."""
    return [_KINDS[base] for base in type(node).__mro__ if base in _KINDS]


def kept_expressions(node: object) -> list[cp.Expression]:
    """What an atom holds outside its arguments, such as the threshold of ``huber``."""
    if isinstance(node, cp.perspective):
        return [node.f]
    data = node.get_data() if isinstance(node, Atom) else None
    return [item for item in data or [] if isinstance(item, cp.Expression)]


def nonneg_arguments(atom: cp.Expression) -> tuple[int, ...]:
    """The positions of the arguments that the atom's domain requires to be nonnegative."""
    return tuple(
        j
        for condition in atom._domain()
        for j, arg in enumerate(atom.args)
        if isinstance(condition, Inequality)
        and condition.args[1] is arg
        and condition.args[0].is_zero()
    )


class SelfValuedAtom(Atom):
    """An atom whose value is not a function of its arguments' values, so it computes it itself."""

    @abstractmethod
    def compute_value(self) -> Any:
        """The value at the present decision, or None if there is none."""

    def is_bound(self) -> bool:
        """Whether its value only bounds what it stands for."""
        return False

    @property
    def value(self) -> Any:
        return self.compute_value()

    def _value_impl(self) -> Any:
        # What an enclosing atom calls.
        return self.compute_value()


def is_unpacking() -> bool:
    """Whether the caller runs inside ``Problem.unpack``, which reads the objective after a solve.

    There an atom can take its value from the solution. Solving for it again gives the same
    number, but can triple the time of the solve.
    """
    caller: Any = sys._getframe(1)
    while caller is not None and caller.f_code is not cp.Problem.unpack.__code__:
        if caller.f_code is afresh.__code__:
            return False
        caller = caller.f_back
    return caller is not None


def afresh(function: Callable[[], Any]) -> Any:
    """``function()``, for atoms that were not in the solved problem and so are not unpacking."""
    return function()


def register_canonical_form(
    atom_class: type, canonical: Callable[[Any, list[Any]], tuple[Any, list[Any]]]
) -> None:
    """Have CVXPY replace each atom of this very class by ``canonical(atom, args)``.

    That returns an affine expression and constraints; ``args`` are already canonical.
    """
    CANON_METHODS[atom_class] = partial(_without_context, canonical)


def _without_context(canonical: Any, atom: Any, args: list[Any], solver_context: Any = None) -> Any:
    """Not a lambda, since a solved problem holds it and must still be pickled."""
    return canonical(atom, args)


def register_smooth_form(
    atom_class: type, smooth: Callable[[Any, list[Any]], tuple[Any, list[Any]]]
) -> None:
    """As `register_canonical_form`, for ``solve(nlp=True)``; ``args`` are already smooth."""
    SMOOTH_CANON_METHODS[atom_class] = smooth
    if issubclass(atom_class, Wrap):
        # A constant atom is not replaced, so it reaches the engine that differentiates.
        ATOM_CONVERTERS[atom_class.__name__] = lambda atom, children: children[0]


def without_smooth_form(exprs: list[cp.Expression]) -> list[str]:
    """The atoms in these expressions that ``solve(nlp=True)`` fails on, or gets wrong.

    It reads ``log_sum_exp`` and ``quad_over_lin`` along an axis as if they had none.
    """
    names, seen, stack = set(), set(), list(exprs)
    while stack:
        node = stack.pop()
        if id(node) in seen or not isinstance(node, Atom):
            continue
        seen.add(id(node))
        stack += node.args
        name, kind = type(node).__name__, atom_kind(node)
        if type(node) not in SMOOTH_CANON_METHODS and name not in ATOM_CONVERTERS:
            names.add(FUNCTION_NAMES.get(name, name))
        elif kind is AtomKind.PNORM and node.p != 2:
            names.add(f"a {float(node.p):g}-norm")
        elif kind in _SMOOTH_IF_SCALAR and node.size > 1:
            names.add(f"{kind.name.lower()} along an axis")
        elif node.ndim > 2:
            names.add("an array with more than two axes")
    return sorted(names)


def with_numbers(expr: cp.Expression) -> cp.Expression:
    """The copy with the parameters' values that CVXPY makes of a problem which is not DPP."""
    return replace_params_with_consts(expr)


def new_id() -> int:
    """Take a number that no variable, parameter or constraint has."""
    return int(get_id())


def next_id() -> int:
    """The number that CVXPY gives out next."""
    return int(ID_COUNTER.count)


def reserve_ids(below: int) -> None:
    """Keep CVXPY from giving out numbers under ``below``, which unpickled objects may hold."""
    ID_COUNTER.count = max(ID_COUNTER.count, below)


def store_value(variable: cp.Variable, value: Any) -> None:
    """Set the value as a solver does, without checking it against the variable's attributes."""
    variable.save_value(value)


class ClarabelResult(NamedTuple):
    """The point at which Clarabel stopped: ``A x + slack = b`` and ``A' prices + c = 0``."""

    solved: bool
    infeasible: bool
    x: NDArray[np.float64]
    slack: NDArray[np.float64]
    prices: NDArray[np.float64]


class ConeProgram:
    """A problem as CVXPY compiles it: minimise ``c @ x`` with ``b - A @ x`` in a product of cones.

    The rows come in this order: ``zero`` equations; ``nonneg`` inequalities; a cone of each size
    in ``second_order``; the upper triangle of a matrix of each order in ``semidefinite``; three
    rows for each of ``exponential`` cones; and for each list of exponents in ``power``, one row
    more than it has entries. ``lower`` and ``upper`` bound ``x`` if the solver takes bounds.
    """

    def __init__(self, problem: cp.Problem, solver: str = cp.CLARABEL, **options: Any) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data, self._chain, self._inverse = problem.get_problem_data(solver, **options)
        self._problem, self._data, dims = problem, data, data["dims"]
        self.c: NDArray[np.float64] = data["c"]
        has_rows = data["A"] is not None and data["A"].shape[0] > 0
        self.A = data["A"] if has_rows else sp.csc_array((0, len(self.c)))
        self.b = np.asarray(data["b"], dtype=float) if has_rows else np.empty(0)
        self.lower, self.upper = (
            np.full(len(self.c), unbounded) if data.get(key) is None else data[key]
            for key, unbounded in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
        )
        self.zero: int = dims.zero
        self.nonneg: int = dims.nonneg
        self.second_order: list[int] = dims.soc
        self.semidefinite: list[int] = dims.psd
        self.exponential: int = dims.exp
        self.power: list[list[float]] = [*([a, 1 - a] for a in dims.p3d), *dims.pnd]

    @classmethod
    def with_linear_objective(cls, problem: cp.Problem) -> ConeProgram:
        """Compile for Clarabel, with a quadratic objective moved into the cones."""
        return cls(problem, solver_opts={"use_quad_obj": False})

    @property
    def cone_sizes(self) -> list[int]:
        """The number of rows of each cone, where each linear row is a cone."""
        return [
            *[1] * (self.zero + self.nonneg),
            *self.second_order,
            *(order * (order + 1) // 2 for order in self.semidefinite),
            *[3] * self.exponential,
            *(len(exponents) + 1 for exponents in self.power),
        ]

    @property
    def layout(self) -> ConeLayout:
        """The cones, with the entries of a matrix in Clarabel's order."""
        matrices = [np.tril_indices(order) for order in self.semidefinite]
        return ConeLayout(
            self.zero, self.nonneg, self.second_order, matrices, self.exponential, self.power
        )

    def run_clarabel(
        self, c: NDArray[np.float64], A: Any, b: NDArray[np.float64], settings: Mapping[str, Any]
    ) -> ClarabelResult:
        """Solve with other numbers, such as rescaled ones, over the same cones."""
        data = {**self._data, "c": c, "A": A.tocsc(), "b": b}
        result = self._chain.solver.solve_via_data(data, False, False, dict(settings))
        status, vectors = str(result.status), map(np.array, (result.x, result.s, result.z))
        return ClarabelResult(status == "Solved", status == "PrimalInfeasible", *vectors)

    def unpack(self, x: NDArray[np.float64]) -> None:
        """Give the problem and its variables the values of the optimum ``x``; the duals are 0."""
        blank = {"solve_time": 0, "iterations": 0, "z": np.zeros(len(self.b))}
        solution = SimpleNamespace(status="Solved", x=x, obj_val=self.c @ x, **blank)
        self._problem.unpack_results(solution, self._chain, self._inverse)


class ConeData(NamedTuple):
    """Minimise ``x @ P @ x / 2 + c @ x + offset``, with ``b - A @ x`` in cones and x in bounds."""

    P: Any
    c: NDArray[np.float64]
    offset: float
    A: Any
    b: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]


class ConeLayout(NamedTuple):
    """The cones of a `ConeData` in the order of its rows, as in `ConeProgram`."""

    zero: int
    nonneg: int
    second_order: list[int]
    semidefinite: list[tuple[NDArray[np.int64], NDArray[np.int64]]]
    """For each matrix, the row and the column of each entry that is listed."""
    exponential: int
    power: list[list[float]]


class SolverResult(NamedTuple):
    """What a solver gives for a `ConeData`. At an optimum, ``P x + c + A' prices = 0``."""

    status: str
    x: NDArray[np.float64] | None
    prices: NDArray[np.float64] | None
    """One for each row; for an infeasible problem, the certificate."""
    statistics: dict[str, Any]


class CompiledProblem:
    """A problem compiled for any one solver, which can be run on other numbers than its own.

    CVXPY keeps the compilation for the last solver only. Here each solver's is kept, so that a
    problem with parameters is compiled once for each, however often it is solved.
    """

    def __init__(self, problem: cp.Problem, solver: Any, **options: Any) -> None:
        caches = vars(problem).setdefault("_dro_caches", {})
        if (problem._cache.key or (None,))[0] != solver:
            problem._cache = copy.copy(caches.get(solver, problem._cache))
            problem._solver_cache = {}
        data, self._chain, self._inverse = problem.get_problem_data(solver, **options)
        caches[solver] = copy.copy(problem._cache)
        self._problem, self._program = problem, data["param_prob"]
        self.solver: str = self._chain.solver.name()
        self.layout = self._layout()

        program, quadratic = self._program, self._program.P is not None
        *P, c, offset, A, b = program.apply_parameters(quad_obj=quadratic)
        self._rows = self._row_map(len(b))
        lower, upper = (
            np.full(len(c), end) if bound is None else np.asarray(bound, dtype=float)
            for bound, end in ((program.lower_bounds, -np.inf), (program.upper_bounds, np.inf))
        )
        P = sp.csr_array(P[0] if quadratic else (len(c), len(c)))
        A, b = self._reordered(-sp.csr_array(A)), self._reordered(b)
        self.data = ConeData(P, c, float(np.ravel(offset)[0]), A, b, lower, upper)
        self.integer = np.zeros(len(c), dtype=bool)
        self.integer[[int(i[0]) for i in (*program.x.boolean_idx, *program.x.integer_idx)]] = True

    def run(self, data: ConeData, settings: Mapping[str, Any], verbose: bool) -> SolverResult:
        """Solve ``data``, which has the same cones. The problem is left as it is."""
        program, solver = copy.copy(self._program), self._chain.solver
        numbers = (data.c, 0.0, -sp.csc_array(self._reordered(data.A)), self._reordered(data.b))
        program.apply_parameters = lambda quad_obj=False, **_: (
            (sp.csc_array(data.P), *numbers) if quad_obj else numbers
        )
        if program.lower_bounds is not None:
            program.lower_bounds = data.lower.copy()
        if program.upper_bounds is not None:
            program.upper_bounds = data.upper.copy()
        given, inverse = solver.apply(program)
        inverse = type(self._inverse[-1])(inverse, solver, dict(settings))
        raw = solver.solve_via_data(given, False, verbose, copy.deepcopy(dict(settings)), {})
        solution = solver.invert(raw, inverse)
        x = next(iter((solution.primal_vars or {}).values()), None)
        # Some solvers list variables of their own after these.
        x = None if x is None else np.ravel(x)[: len(data.c)].astype(float)
        duals = [(solution.dual_vars or {}).get(c.id) for c in program.constraints]
        prices = np.concatenate([[], *(np.ravel(d, order="F") for d in duals if d is not None)])
        complete = len(prices) == len(data.b)
        return SolverResult(solution.status, x, prices if complete else None, solution.attr)

    def unpack(self, result: SolverResult) -> None:
        """Give the problem the status, the values and the statistics of a result for `data`."""
        inverted = SimpleNamespace(
            invert=lambda *_: self._invert(result), solver=self._chain.solver
        )
        self._problem.unpack_results(None, inverted, None)

    def by_variable(self, x: NDArray[np.float64]) -> dict[int, Any]:
        """The values that ``x`` gives to the problem's variables, by their ids."""
        return self._invert(SolverResult(cp.OPTIMAL, x, None, {})).primal_vars

    def _invert(self, result: SolverResult) -> Any:
        duals, start, x = {}, 0, result.x
        if result.prices is not None:
            for c in self._program.constraints:
                prices, start = result.prices[start : start + c.size], start + c.size
                duals[c.id] = prices if c.size > 1 else prices[0]
        if x is None:
            solution = failure_solution(result.status, result.statistics, duals)
        else:
            value = x @ (self.data.P @ x) / 2 + self.data.c @ x + self.data.offset
            primal = {self._program.x.id: x}
            solution = Solution(result.status, value, primal, duals, result.statistics)
        steps = list(zip(self._chain.reductions, self._inverse, strict=True))
        for reduction, inverse in reversed(steps[:-1]):
            solution = reduction.invert(solution, inverse)
        return solution

    def _layout(self) -> ConeLayout:
        dims = self._program.cone_dims
        triangle = getattr(self._chain.solver.PSD_TRIANGLE_KIND, "name", None)
        entries = {"UPPER": np.tril_indices, "LOWER": np.triu_indices}.get(
            triangle or "", lambda order: np.divmod(np.arange(order**2), order)
        )
        power = [*([a, 1 - a] for a in dims.p3d), *dims.pnd]
        matrices = [entries(order) for order in dims.psd]
        return ConeLayout(dims.zero, dims.nonneg, dims.soc, matrices, dims.exp, power)

    def _reordered(self, rows: Any) -> Any:
        return rows if self._rows is None else self._rows @ rows

    def _row_map(self, size: int) -> Any:
        """Takes the solver's rows to those of `data`, and back; None if they are the same.

        Solvers order an exponential cone as they like, and those for quadratic programmes state
        equations with the other sign.
        """
        layout, order, signs = self.layout, np.arange(size), np.ones(size)
        if layout.exponential:
            end = size - sum(len(exponents) + 1 for exponents in layout.power)
            triples = order[end - 3 * layout.exponential : end].reshape(-1, 3)
            triples[:] = triples[:, self._chain.solver.EXP_CONE_ORDER]
        if not self._program.formatted:
            signs[: layout.zero] = -1
        if (signs > 0).all() and (order == np.arange(size)).all():
            return None
        return sp.csr_array((signs, (np.arange(size), order)), shape=(size, size))


def clear_solution(problem: cp.Problem) -> None:
    """Take away the status, the value, and the values of the variables and of the duals."""
    problem._clear_solution()
