"""The optimal value of a problem that is solved once the data are known, as a convex function.

`compiling` writes the user's problem as a `Stage`, a conic programme whose right-hand side is the
function's argument. `solving` gives its values for numbers, and `function` lets the rules use it
like any other function of a form.
"""
