"""Enclose the true optimum of a model that has safe atoms.

`door.bracket` is the public function, and `progressive.Search` runs its rounds. Each kind of safe
atom has an `inner.InnerApproximation`, listed in `table.INNER`; with a confidence level, the rounds
are those of `sampling`. `relaxations` solves the models of either.
"""
