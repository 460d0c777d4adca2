"""``x @ S @ x`` for an uncertain covariance or Hessian ``S``.

It is linear in ``S``, with the coefficients ``outer(x, x)``. `closed_forms` has the sets on which
its worst case is a known quadratic, `lifting` puts a matrix variable in the place of the
coefficients, and `definite` shows when that loses nothing.
"""
