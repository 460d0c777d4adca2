"""Rules that need the law of one scalar: moment problems on an interval.

From a row to a function of a scalar:

- `projection` finds the scalar that a row depends on, and what its set says of that scalar;
- `reading` turns the row into a `bounds.piecewise.Piecewise`, and `monotone` finds its direction;
- `numeric` is the base of the rules that compute on numbers.

Closed forms, which the routes try first:

- `threshold` has the probability of reaching a level, `quantile` its inverse, and `boxes` the
  events in several coordinates.

Programmes for any payoff. They get their quantiles from `bounds.crossing`:

- `linear`: a mean with a MAD or a variance, and piecewise-linear payoffs. All rows and all kinks
  go into one sparse primal programme.
- `polynomial`: any moments, symmetry, unimodality or a conditioning event, and piecewise-polynomial
  payoffs. One row at a time, by sums of squares or by a simplex method in long decimals.

A set with a shape averages the payoff into a function that is no polynomial; see `bounds.shape`.
"""
