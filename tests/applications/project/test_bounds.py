"""Each bound on its own, since the public bracket shows only the best of them."""

import itertools

import numpy as np
import pytest

from dro_toolkit.applications.project import _bounds
from dro_toolkit.applications.project._laws import Laws
from dro_toolkit.applications.project._network import precedence_order
from dro_toolkit.applications.project._overtaking import Overtaking
from tests.oracles import project as oracle


def random_case(seed, size):
    rng = np.random.default_rng(seed)
    predecessors = [[i for i in range(j) if rng.random() < 0.3] for j in range(size)]
    points = np.vstack([rng.random((size, 3)) ** 2 / 4, np.zeros((2, 3))])
    laws = Laws(points, rng.dirichlet(np.ones(3), size + 2))
    table = {"activity": range(size), "predecessors": predecessors}
    return table, precedence_order(predecessors, ValueError), laws


@pytest.mark.parametrize("seed", range(25))
def test_each_bound_is_on_its_side_and_tightens(seed):
    table, network, laws = random_case(seed, 9)
    pairs = np.stack([laws.points, laws.weights], axis=2)[:-2]
    truth = oracle.expectation(table, pairs)
    network = network.reversed() if seed % 2 else network
    for limit, step in ((1, 0.1), (5, 0.003), (30, 0.03)):
        assert _bounds.lower_bound(network, laws, limit) <= truth + 1e-12
        assert _bounds.upper_bound(network, laws, limit, step) >= truth - 1e-12
        assert _bounds.independence_bound(network, laws, step) >= truth - 1e-12
    assert _bounds.lower_bound(network, laws, 500) == pytest.approx(truth, rel=0.005)
    assert _bounds.upper_bound(network, laws, 500, 0.01) == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_the_price_of_dropping_a_node_covers_its_expected_gain(seed):
    _, network, laws = random_case(seed, 6)
    choice = np.array(list(itertools.product(range(3), repeat=8))).T
    weights = np.take_along_axis(laws.weights, choice, axis=1).prod(axis=0)
    length = network.remaining(np.take_along_axis(laws.points, choice, axis=1))
    length -= network.remaining(laws.mean)[:, None]
    overtaking = Overtaking(network, laws, deviation=0.02 if seed % 2 else 0.1)
    starts = np.linspace(-0.8, 0.8, 23)
    for frontier in network.frontiers():
        for j, k in itertools.permutations(frontier, 2):
            gain = np.maximum(starts[:, None] + length[j] - length[k], 0) @ weights
            assert (overtaking.gain(j, k, starts) >= gain - 1e-12).all()
