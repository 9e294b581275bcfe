"""Solve one linear, quadratic or cone program to full precision: scale it, call an engine, polish the answer."""
