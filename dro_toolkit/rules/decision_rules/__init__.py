"""Rules for what a `DecisionRule` brings into a row: bends, events, and products with prices."""
