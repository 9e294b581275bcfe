"""Searches and proofs for programs in which a local optimum need not be global."""
