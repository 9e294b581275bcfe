"""The commonest problem, compiled from end to end: a small constant plant, a box of controls, and fixed ends."""
