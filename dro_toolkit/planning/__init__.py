"""Tasks, counterparts, and the planner that gives each row of a task to a rule."""
