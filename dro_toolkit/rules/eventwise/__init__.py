"""Rules that need only a set's description: one dual, one law and one conditioning for all sets.

Cut each scenario into convex *cells*, on each of which the payoff is affine or concave. By Jensen's
inequality a worst law then has one point in each cell. The masses and first moments of the cells
range over a conic region, so the worst case is the support function of that region: its maximiser
is the worst law, and its dual is the counterpart.

`scenarios` joins the descriptions of a task's sets, `cells` cuts them, and `programme` writes the
region. `payoffs` reads a task as cells, `conditioning` deals with events that the set lets be
arbitrarily rare, `laws` reads off the law, and `rule` puts these together.
"""
