"""Solve one problem again and again, from later times and other states, on the same reduced system."""
