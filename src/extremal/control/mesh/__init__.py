"""Running costs on the state and limits on the state: polynomials on a mesh that finds its own junctions."""
