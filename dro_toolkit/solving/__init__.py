"""Solve a whole problem in any units, and check the decision against its operators."""
