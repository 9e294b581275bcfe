"""Methods for optimal control in continuous time."""
