"""Labels on CVXPY expressions, so that entries meet by name and not by position."""
