"""One true history of a line, written down in all the ways that plants do."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

ZONE = "Europe/Paris"
EDGES = pd.date_range("2026-03-01", "2026-11-01", freq="h", tz=ZONE)
"""Eight months of hours, in which the clocks go forward and back."""

FORMS = ("means", "amounts", "counts", "snapshots", "registers")
RATES = ("1h", "8h", "1d", "month")
STAMPS = ("start", "end", "heading", "both")


class History:
    """A flow and its grade, which are constant within each hour."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        hours = EDGES.size - 1
        memory = self.random.choice([0.5, 0.9, 0.99])
        moves = lfilter([np.sqrt(1 - memory**2)], [1, -memory], self.random.normal(size=(2, hours)))
        self.flow = 100 * np.exp(0.2 * moves[0])
        self.grade = 2 * np.exp(0.1 * moves[1])
        self.count = np.r_[0, np.cumsum(self.flow)]
        self.metal = np.r_[0, np.cumsum(self.flow * self.grade / 100)]

    def by_month(self, running):
        """The true monthly totals of a running sum."""
        return np.diff(running[edges_of("month")])

    def table(self, name, form, rate, stamp):
        """A flow meter's table, with the keys of its sensor."""
        edges = edges_of(rate)
        amount = np.diff(self.count[edges])
        if form == "means":
            return stamped(name, amount / np.diff(edges), edges, stamp), {}
        if form == "amounts":
            return stamped(name, amount, edges, stamp), {"unit": "t"}
        if form == "snapshots":
            # The flow is read just inside its row, since it steps at the row's very edge.
            hours = edges[:-1] if stamp == "start" else edges[1:] - 1
            stamp = "start" if stamp == "start" else "heading"
            return stamped(name, self.flow[hours], edges, stamp), {"snapshot": True}
        if form == "registers":  # read by hand, about every ten days
            inner = np.arange(240, EDGES.size - 240, 240) + self.random.integers(-80, 80)
            edges = np.r_[0, inner + self.random.integers(-70, 70, inner.size), EDGES.size - 1]
        counts = {"Time": written(edges), name: 5000 + self.count[edges]}
        return pd.DataFrame(counts), {"totaliser": "t"}

    def composites(self, name, rate):
        """The laboratory's table, dated at the end of each sample, with the keys of its sensor."""
        edges = edges_of(rate)
        grade = 100 * np.diff(self.metal[edges]) / np.diff(self.count[edges])
        return pd.DataFrame({"Time": written(edges[1:]), name: grade}), {"composite": rate}


def edges_of(rate):
    """The hours at which rows of this length begin and end, by the local clock."""
    is_edge = {
        "1h": EDGES.hour >= 0,
        "8h": EDGES.hour % 8 == 0,
        "1d": EDGES.hour == 0,
        "month": (EDGES.hour == 0) & (EDGES.day == 1),
    }
    return np.flatnonzero(is_edge[rate])


def written(hours):
    return EDGES[hours].strftime("%Y-%m-%d %H:%M")


def stamped(name, values, edges, stamp):
    """A table whose rows bear their start, their end, their end under a heading, or both."""
    times = {
        "start": {"Time": written(edges[:-1])},
        "end": {"Time": written(edges[1:])},
        "heading": {"Interval End": written(edges[1:])},
        "both": {"Start": written(edges[:-1]), "End": written(edges[1:])},
    }
    return pd.DataFrame({**times[stamp], name: values})
