"""Check results of control problems, by an integration of their own."""
