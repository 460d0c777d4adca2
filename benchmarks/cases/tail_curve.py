"""A curve of tail bounds through `sup_probability`, against the formula written in NumPy."""

import numpy as np

import dro_toolkit as dro
from benchmarks.harness import Case

MEAN, MAD, UPPER = 4.0, 1.5, 10.0


def toolkit(levels):
    z = dro.Uncertain(dro.MeanMAD(MEAN, MAD, 0, UPPER))
    return dro.sup_probability(z >= levels).value.mean()


def by_hand(levels):
    near = np.minimum(1, MEAN / levels - MAD * (UPPER - levels) / (2 * levels * (UPPER - MEAN)))
    far = np.minimum(1 - MAD / (2 * MEAN), MAD / (2 * (levels - MEAN)))
    return np.where(levels <= MEAN, near, far).mean()


def thresholds(size):
    return np.random.default_rng(0).uniform(0, UPPER, size)


CASES = [Case("tail curve", (100_000, 1_000_000), (), thresholds, toolkit, by_hand)]
