"""Change the last digits of data, as another processor's rounding would."""

import cvxpy as cp
import numpy as np

SIZE = 1e-14


class Disturbance:
    """Multiplies each number by ``1 + SIZE * r``, where ``-1 <= r < 1``; seed 0 changes nothing.

    ``r`` is a hash of the seed and of the number's magnitude. So equal numbers stay equal, opposite
    ones opposite and a covariance symmetric, and zeros and infinities stay what they are.
    """

    def __init__(self, seed):
        self.seed = seed

    def __call__(self, numbers):
        numbers = np.asarray(numbers, dtype=float)
        if not self.seed:
            return numbers[()]
        bits = np.abs(numbers).ravel().view(np.uint64)
        for key in np.random.default_rng(self.seed).integers(2**63, size=3, dtype=np.uint64):
            bits = (bits ^ (bits >> np.uint64(31))) * (key | np.uint64(1))
        return (numbers * (1 + SIZE * (bits / 2.0**63 - 1)).reshape(numbers.shape))[()]

    def constants_of(self, tree):
        """A CVXPY expression, a constraint or a list of these, with every constant disturbed."""
        if isinstance(tree, list):
            return [self.constants_of(item) for item in tree]
        if isinstance(tree, cp.Constant):
            return cp.Constant(self(tree.value))
        return tree.copy([self.constants_of(arg) for arg in tree.args]) if tree.args else tree
