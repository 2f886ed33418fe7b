"""Points, boxes and routes on a page.

A point is [x, y] in pixels, with y downwards. A box is its top left and its bottom right corner,
and a route is the points through which a line runs.
"""

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.float64]

_TINY = 1e-9


def box_around(centre: Points, size: Points) -> Points:
    return np.array([centre - size / 2, centre + size / 2])


def centre_of(box: Points) -> Points:
    return np.asarray(box.mean(axis=-2))


def size_of(box: Points) -> Points:
    return np.asarray(box[..., 1, :] - box[..., 0, :])


def depth_in(box: Points, point: Points) -> Points:
    """How far a point lies within a box, or within each of several. It is negative outside."""
    beyond = np.maximum(box[..., 0, :] - point, point - box[..., 1, :])
    outside = np.linalg.norm(np.maximum(beyond, 0), axis=-1)
    return np.asarray(np.where(outside > 0, -outside, -beyond.max(axis=-1)))


def border_towards(box: Points, point: Points) -> Points:
    """Where the straight line from a box's centre to a point leaves the box."""
    heading = point - centre_of(box)
    reach = (np.abs(heading) / np.maximum(size_of(box) / 2, _TINY)).max()
    return np.asarray(centre_of(box) + heading / max(reach, 1.0))


def lengths_along(route: Points) -> Points:
    """How far along a route each of its points lies."""
    return np.asarray(np.r_[0.0, np.linalg.norm(np.diff(route, axis=0), axis=1).cumsum()])


def point_along(route: Points, share: float) -> Points:
    """The point at some share of a route's length."""
    lengths = lengths_along(route)
    return np.array([np.interp(share * lengths[-1], lengths, axis) for axis in route.T])


class Routes:
    """Many routes, among which the one that passes a point is sought."""

    def __init__(self, routes: list[Points]) -> None:
        none = np.zeros((0, 2))
        self._starts = np.concatenate([none, *(route[:-1] for route in routes)])
        self._steps = np.concatenate([none, *(np.diff(route, axis=0) for route in routes)])
        self._before = np.concatenate([[], *(lengths_along(route)[:-1] for route in routes)])
        self._owner = np.repeat(np.arange(len(routes)), [len(route) - 1 for route in routes])
        self._count = len(routes)

    def passing(self, point: Points) -> tuple[Points, Points]:
        """For each route, its least distance from a point, and how far along it that is."""
        length = np.maximum(np.linalg.norm(self._steps, axis=1), _TINY)
        share = np.clip(((point - self._starts) * self._steps).sum(axis=1) / length**2, 0, 1)
        distance = np.linalg.norm(self._starts + share[:, None] * self._steps - point, axis=1)
        order = np.lexsort((distance, self._owner))
        nearest = order[np.searchsorted(self._owner[order], np.arange(self._count))]
        return distance[nearest], (self._before + share * length)[nearest]
