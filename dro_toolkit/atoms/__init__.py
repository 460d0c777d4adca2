"""The operators, and the atom that carries a counterpart into a CVXPY problem.

An operator checks its arguments and states them as a `request.Request`. Its `plan.Plan` asks the
planner for the counterpart, which `atom.make_atom` wraps as a CVXPY expression. The plan stays on
that expression, and answers ``.value``, `explain` and `worst_case_distribution`.
"""
