"""Control problems whose final cost is not a convex quadratic."""
