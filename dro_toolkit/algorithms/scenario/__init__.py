"""Finding the worst scenario of a row at the present decision."""
