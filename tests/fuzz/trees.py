"""Random expression trees, built for CVXPY and evaluated in NumPy side by side."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import huber, logsumexp


@dataclass
class Node:
    expr: cp.Expression
    values: np.ndarray
    """One value of the expression for each point."""

    @property
    def shape(self):
        return self.expr.shape

    def map(self, symbolic, numeric):
        return Node(symbolic(self.expr), numeric(self.values))

    def scaled(self, factor):
        return self.map(lambda e: cp.multiply(factor, e), lambda v: factor * v)


def combine(symbolic, numeric, *nodes):
    """An entrywise function of nodes whose shapes broadcast."""
    ndim = max(len(node.shape) for node in nodes)
    values = [n.values.reshape(-1, *[1] * (ndim - len(n.shape)), *n.shape) for n in nodes]
    return Node(symbolic(*(node.expr for node in nodes)), numeric(*values))


def add(*nodes):
    return combine(lambda a, b: a + b, np.add, *nodes)


class Trees:
    """``u`` is a flat standardised random vector; ``leaf`` turns numbers into CVXPY leaves."""

    def __init__(self, rng, u, points, leaf, smooth):
        self.rng, self.u, self.leaf, self.smooth = rng, Node(u, points), leaf, smooth

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def numbers(self, *shape):
        """Of either sign, often zero, and often round so that kinks coincide."""
        values = self.rng.normal(size=shape) * (self.rng.random(shape) > 0.2)
        return np.round(values * 2) / 2 if self.rng.random() < 0.4 else values

    def constant(self, shape):
        values = self.numbers(*shape)
        return Node(self.leaf(values), np.broadcast_to(values, (len(self.u.values), *shape)))

    def affine(self, shape):
        u, n, size = self.u, self.u.shape[0], int(np.prod(shape))
        kind = self.pick("matrix", "decided", "index", "aggregate", "cumsum")
        if kind in ("matrix", "decided"):
            A = self.numbers(size, n)
            flat = u.map(
                lambda e: (self.leaf(A) if kind == "decided" else A) @ e, lambda v: v @ A.T
            )
        elif kind == "aggregate":
            a, slopes = self.numbers(n), self.numbers(size)
            flat = u.map(lambda e: (e @ self.leaf(a)) * slopes, lambda v: np.outer(v @ a, slopes))
        else:
            base = u.map(cp.cumsum, lambda v: v.cumsum(1)) if kind == "cumsum" else u
            index = self.rng.integers(n, size=size)
            flat = base.map(lambda e: e[index], lambda v: v[:, index]).scaled(self.numbers(size))
        shaped = flat.map(
            lambda e: cp.reshape(e, shape, order="C"), lambda v: v.reshape(-1, *shape)
        )
        return add(shaped, self.constant(self.pick(shape, shape[1:], ())))

    def convex(self, shape, depth):
        if depth == 0:
            return self.affine(shape)
        kinds = ["maximum", "abs", "pos", "sum", "weights", "hinges", "min"]
        kinds += ["reduce"] * 3 * (len(shape) < 2) + ["smooth"] * 3 * self.smooth
        kind, deeper = self.pick(*kinds), lambda s=shape: self.convex(s, self.rng.integers(depth))
        if kind == "maximum":
            return combine(cp.maximum, np.maximum, deeper(), deeper(self.pick(shape, ())))
        if kind == "min":
            return combine(cp.minimum, np.minimum, self.affine(shape), self.constant(())).scaled(
                -1.0
            )
        if kind == "abs":
            return self.affine(shape).map(cp.abs, np.abs)
        if kind == "pos":
            return deeper().map(cp.pos, lambda v: np.maximum(v, 0))
        if kind == "sum":
            return add(self.convex(shape, depth - 1), deeper(self.pick(shape, shape[1:])))
        if kind == "weights":
            return self.convex(shape, depth).scaled(np.abs(self.numbers(*shape)))
        if kind == "hinges":
            inner = self.affine(shape)
            short = inner.scaled(2.0).map(cp.neg, lambda v: np.maximum(-v, 0))
            return add(inner.map(cp.pos, lambda v: np.maximum(v, 0)), short)
        return self.reduced(shape, depth) if kind == "reduce" else self.curved(shape, depth)

    def reduced(self, shape, depth):
        width = int(self.rng.integers(1, 4))
        options = [(cp.sum, np.sum, True), (cp.max, np.max, True)]
        for p in (1, np.inf, *[2] * self.smooth):
            options.append(
                (
                    lambda e, axis, p=p: cp.norm(e, p, axis=axis),
                    lambda v, axis, p=p: np.linalg.norm(v, p, axis=axis),
                    False,
                )
            )
        options += [(cp.log_sum_exp, logsumexp, True)] * self.smooth
        symbolic, numeric, increasing = self.pick(*options)
        inner = self.convex((width, *shape), depth - 1 if increasing else 0)
        return inner.map(
            lambda e: symbolic(e, axis=0 if shape else None), lambda v: numeric(v, axis=1)
        )

    def curved(self, shape, depth):
        kind = self.pick("square", "huber", "logistic", "semi")
        if kind == "square":
            return self.affine(shape).map(cp.square, np.square)
        if kind == "huber":
            return self.affine(shape).map(cp.huber, lambda v: 2 * huber(1, v))
        inner = self.convex(shape, depth - 1)
        if kind == "logistic":
            return inner.map(cp.logistic, lambda v: np.logaddexp(0, v))
        return inner.map(lambda e: cp.square(cp.pos(e)), lambda v: np.maximum(v, 0) ** 2)

    def loss(self):
        shape, depth = self.pick((), (), (), (1,), (2,), (1, 2)), int(self.rng.integers(3))
        convex = self.convex(shape, depth)
        return (
            add(convex, self.convex(shape, 1).scaled(-1.0)) if self.rng.random() < 0.12 else convex
        )
