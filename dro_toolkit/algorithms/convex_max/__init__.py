"""Convex maximisation: Algorithm MCF of Roos (2021, chapter 4).

`maximize.maximize_convex` is the public door. Code that maximises many functions over one set
builds a `region.Region` once and calls `search.search` for each::

    region = Region([z], constraints)
    outcome = search(expr, region, rng=rng, initial=earlier, starts=["random"], keep=3)
    scenarios = [candidate.point[: z.size] for candidate in outcome.candidates]
"""
