"""The one place that puts data in standard units, where a solver's tolerances mean what they say.

A coordinate is measured as ``u = (z - center) / spread``, with the two from its set. `rows` finds
the unit of a row of a form in those coordinates, and `atoms` rescales the arguments of its
nonlinear terms by the `sizes` that they are likely to have. On the way back to the user's problem,
`decisions` brings a counterpart to the size of its variables, and `weights` keeps tiny weights.
"""
