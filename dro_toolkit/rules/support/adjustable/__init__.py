"""Safe rules for a convex function over a support, through its adjustable form."""
