"""Integration of linear systems, and their reachable sets."""
