"""A control problem reduced to a few rows of its final state, and solved through its dual."""
