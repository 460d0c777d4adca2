"""The tests make millions of CVXPY nodes, for which the garbage collector runs far too often."""

import gc

gc.set_threshold(50_000, 20, 100)
