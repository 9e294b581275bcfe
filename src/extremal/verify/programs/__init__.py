"""Check results of programs."""
