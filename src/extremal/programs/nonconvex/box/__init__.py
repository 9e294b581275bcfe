"""Branch and bound for a ratio of quadratics on a box."""
