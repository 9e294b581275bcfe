"""Convex problems in conic form, which both the methods and `verify` read."""
