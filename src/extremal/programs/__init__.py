"""Methods over any convex set, one a file."""
