"""A safe bound for `recourse` where the points of an exact rule are too many to list.

Any policy ``y(z)`` that is feasible on the whole support costs at least the optimum ``Q(z)``.
`bent` has the policies, `policy` makes one feasible, and `rule` puts its cost in for ``Q``.
"""
