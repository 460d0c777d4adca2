"""The operators, and the atom that carries a counterpart into a CVXPY problem."""
