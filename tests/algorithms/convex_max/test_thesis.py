"""Examples 4.2 to 4.4 and Table 4.5 of Roos (2021)."""

import cvxpy as cp
import numpy as np
import pytest

import dro_toolkit as dro

P10 = {
    3: 721.4,
    10: 83712,
    30: 6440531,
    60: 101506747,
    80: 319560716,
    100: 778330545,
    150: 3927744505,
}
# The table drops the final .5 at n = 70 and 90.
P12 = {
    2: 45.5,
    5: 3604.25,
    10: 109333.5,
    30: 25766625.5,
    40: 108196334,
    70: 1767930209.5,
    80: 3444342668,
    90: 6203290501.5,
    99: 9986343609,
}


@pytest.mark.parametrize("starts", ["center", "box", "random"])
def test_example_4_2(starts):
    x = cp.Variable(2)
    f = cp.exp(cp.square(2 * x[0] - x[1])) + cp.sum_squares(x) - 4 * cp.sum(x)
    result = dro.maximize_convex(f, [x >= [0, -2], x <= [1, 3]], starts=starts)
    assert result.value == pytest.approx(np.exp(16) + 9, rel=1e-12)
    assert x.value == pytest.approx([1, -2])
    assert result.start == starts


def test_example_4_3_has_two_local_maxima():
    x = cp.Variable(2)
    f = cp.quad_form(x, np.array([[5 / 4, 5 / 6], [5 / 6, 1]]))
    A = np.array([[1 / 3, 1], [-1 / 4, -1], [3 / 4, 2 / 3], [1, 0], [-1, 0]])
    result = dro.maximize_convex(f, [A @ x <= [1, -0.5, 1, 1, 0]], keep=5)
    assert result.value == pytest.approx(2.015625, abs=1e-9)
    assert x.value == pytest.approx([1, 0.375])
    assert [other.value for other in result.others] == pytest.approx([1.9529086])
    assert result.others[0].point[x] == pytest.approx([0.63157895, 0.78947368])


@pytest.mark.parametrize(("b2", "other"), [(0.1, 0.4), (0, 0.5), (-0.2, 0.7)])
def test_example_4_4(b2, other):
    x = cp.Variable(2, nonneg=True)
    f = cp.sum_squares(x) / 2 - np.array([4.9, b2]) @ x
    constraints = [x[0] + 10 * x[1] <= 10]
    result = dro.maximize_convex(f, constraints, keep=2)
    assert (result.value, result.others[0].value) == pytest.approx((1, other))
    assert x.value == pytest.approx([10, 0])
    assert dro.maximize_convex(f, constraints, starts="box").value == pytest.approx(1)


@pytest.mark.parametrize("starts", ["center", "box"])
@pytest.mark.parametrize("n", P10)
def test_table_4_5_p10(n, starts):
    x, i = cp.Variable(n), np.arange(1, n + 1)
    f = (n - 1 - 0.1 * i) @ cp.square(x)
    result = dro.maximize_convex(f, [x >= -1 - i, x <= 1 + 5 * i], starts=starts)
    assert result.value == pytest.approx(P10[n], rel=1e-12)


@pytest.mark.parametrize("starts", ["center", "box", "random"])
@pytest.mark.parametrize("n", P12)
def test_table_4_5_p12(n, starts):
    x, i = cp.Variable(n), np.arange(1, n + 1)
    f = cp.quad_form(x, n - np.abs(i[:, None] - i))
    result = dro.maximize_convex(f, [x >= -(n - i + 1), x <= n + 0.5 * i], starts=starts)
    assert result.value == pytest.approx(P12[n], rel=1e-12)
