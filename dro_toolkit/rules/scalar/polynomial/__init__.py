"""Piecewise-polynomial payoffs of a scalar with known moments, perhaps given an event.

`line` describes the set in standard units, `payoffs` the row, and `cells` the dual inequality.

- For numbers, `suprema` solves that dual with the cones of `nonnegative`, or the primal with
  `exchange`. `laws` finds a worst law.
- For decisions, `squares` builds the dual as a counterpart, in the `units` of a rare event.

The rules are in `rules` and `closed_forms` (exact), and in `chords` and `trapezoid` (safe).
"""
