"""Rules that need nothing of the set: they hand a simpler task back to the planner."""
