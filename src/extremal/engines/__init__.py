"""Thin adapters to outside solvers."""
