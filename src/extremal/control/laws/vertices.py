"""The corners and rays of a small polyhedron, by the double description method."""

import numpy as np

from extremal.model.arrays import Array

_FLAT = 1e-11
MOST_CORNERS = 3000


def corners_and_rays(G: Array, h: Array) -> tuple[Array, Array] | None:
    """For G u <= h: points and directions whose hull and cone add up to it. None if there are too many."""
    with np.errstate(divide="ignore", invalid="ignore"):
        reaches = np.where((G != 0) & (h[:, None] != 0), abs(h[:, None] / G), np.inf).min(axis=0, initial=np.inf)
    known = np.isfinite(reaches)
    scale = np.where(known, reaches, reaches[known].max() if known.any() else 1.0)
    # The cone of (u, s) with G u <= h s and s >= 0 has the corners at s > 0 and the rays at s = 0.
    planes = np.vstack([-np.eye(len(scale) + 1)[-1], np.column_stack([G * scale, -h])])
    planes /= np.maximum(np.linalg.norm(planes, axis=1, keepdims=True), 1e-300)
    lines, rays = np.eye(len(scale) + 1), np.zeros((0, len(scale) + 1))
    for count, plane in enumerate(planes):
        if len(lines) and abs(lines @ plane).max() > _FLAT:
            index = abs(lines @ plane).argmax()
            pivot, lines = -lines[index] / (lines[index] @ plane), np.delete(lines, index, axis=0)
            lines = lines + np.outer(lines @ plane, pivot)
            rays = np.vstack([rays + np.outer(rays @ plane, pivot), pivot])
        else:
            rays = _cut(rays, plane, planes[:count], len(plane) - len(lines))
        if len(rays) > MOST_CORNERS:
            return None
        rays /= abs(rays).max(axis=1, keepdims=True)
    rays[abs(rays) < 1e-15] = 0
    finite = rays[:, -1] > 0
    directions = np.vstack([rays[~finite], lines, -lines])[:, :-1]
    return rays[finite, :-1] / rays[finite, -1:] * scale, directions * scale


def _cut(rays: Array, plane: Array, earlier: Array, dimension: int) -> Array:
    """Drop the rays beyond the plane, and add one where each edge crosses it."""
    heights = rays @ plane
    margin = _FLAT * (abs(rays) @ abs(plane))
    touching = (abs(rays @ earlier.T) <= _FLAT * (abs(rays) @ abs(earlier.T)) + 1e-15).astype(float)
    inside, kept = np.flatnonzero(heights < -margin), [rays[heights <= margin]]
    for out in np.flatnonzero(heights > margin):
        shared = touching[inside] * touching[out]
        close = shared.sum(axis=1) >= dimension - 2
        # Two rays span an edge if no third lies on every plane that they share.
        on_all = (shared[close] @ touching.T == shared[close].sum(axis=1, keepdims=True)).sum(axis=1)
        ends = inside[close][on_all == 2]
        kept.append(heights[out] * rays[ends] - np.outer(heights[ends], rays[out]))
    return np.vstack(kept)
