"""Small plants with a random mix of features, each with its equations and errors written out.

A new feature joins by a name in FEATURES and a method of that name. The method changes the plant
file and the readings as a user would, and says in plain arrays what that means.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

FEATURES = (
    *("tank", "closed", "components", "equation", "tickets", "correlation"),
    *("limit", "offset", "exclusion", "other_sd", "recalibration", "gaps", "units"),
    *("sd_column", "amounts", "counts"),
)
ROW_HOURS, ROWS_IN_A_DAY, DAYS = 6, 4, 2


@dataclass
class Meter:
    """What a sensor says of its variable, row by row and in that variable's unit."""

    variable: str
    value: np.ndarray
    sd: np.ndarray
    systematic: np.ndarray
    calibration: np.ndarray  # rows with the same number have the same lasting error


class MixedPlant:
    """A chain of nodes, each of which has a side stream.

    `truth` has each variable by row. Each of `equations` takes such a table, and gives zeros.
    """

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.features = [name for name in FEATURES if random.random() < 0.5]
        self.has_tank = "tank" in self.features
        self.rows = ROWS_IN_A_DAY * DAYS + self.has_tank
        self.time = pd.date_range("2026-03-01", periods=self.rows, freq=f"{ROW_HOURS}h")
        # With a tank, a row's flows are those before its time, and the first is in no day.
        self.start = self.time - pd.Timedelta(hours=ROW_HOURS * self.has_tank)
        self.day = (np.arange(self.rows) - self.has_tank) // ROWS_IN_A_DAY
        self.scale = 10.0 ** int(random.integers(-3, 6)) if "units" in self.features else 1.0
        self.spec = {"unit": "t/h", "streams": {}, "sensors": {}, "events": []}
        self.readings = pd.DataFrame(index=self.time)
        self.truth, self.meters, self.equations = {}, {}, []
        self.pair, self.limited = None, None

        self.nodes = [f"N{number}" for number in range(random.integers(2, 4))]
        self.stored = self.nodes[random.integers(len(self.nodes))] if self.has_tank else None
        self._add_streams()
        for name in self.features:
            getattr(self, f"_{name}")()
        for node in self.nodes:
            self.equations.append(lambda x, node=node: self._imbalance(x, node, lambda name: 1))

    def _add_streams(self):
        flow = 100 * self.scale * (1 + 0.02 * self.random.normal(size=self.rows))
        self._add_stream("s0", None, "N0", flow)
        for number, node in enumerate(self.nodes):
            side = flow * self.random.uniform(0.1, 0.3)
            if "closed" in self.features and number == 0:
                side[2:5] = 0.0
            flow = flow - side
            if node == self.stored:
                self.gain = self.scale * self.random.normal(size=self.rows)
                flow = flow - self.gain
            following = self.nodes[number + 1] if node != self.nodes[-1] else None
            self._add_stream(f"side{number}", node, None, side)
            self._add_stream(f"s{number + 1}", node, following, flow)
        self.product = f"s{len(self.nodes)}"
        self._measure("twin", "s1", self.scale, 0.5 * self.scale)

    def _add_stream(self, name, source, target, flow):
        ends = {"from": source, "to": target}
        self.spec["streams"][name] = {key: node for key, node in ends.items() if node}
        self.truth[name] = flow
        self._measure(f"F-{name}", name, *self.scale * self.random.uniform([0.3, 0.1], [1, 0.5]))

    def _measure(self, sensor, variable, sd, systematic):
        error = sd * self.random.normal(size=self.rows) + systematic * self.random.normal()
        self.readings[sensor] = value = self.truth[variable] + error
        stated = {"measures": variable, "sd": float(sd), "systematic": float(systematic)}
        self.spec["sensors"][sensor] = stated
        ones = np.ones(self.rows)
        self.meters[sensor] = Meter(variable, value, sd * ones, systematic * ones, 2 * self.day)

    def _imbalance(self, x, node, share):
        """What enters a node and stays in no stock, of the total or of a component."""
        left = 0
        for name, ends in self.spec["streams"].items():
            sign = (ends.get("to") == node) - (ends.get("from") == node)
            left = left + sign * x[name] * share(name)
        if node != self.stored:
            return left
        return left[1:] - np.diff(x[f"{node}.inventory"] * share(node)) / ROW_HOURS

    def _event(self, rows, **keys):
        ends = {"from": str(self.start[rows.start]), "to": str(self.start[rows.stop])}
        self.spec["events"].append(keys | ends)

    def _some_rows(self):
        first = self.random.integers(1, self.rows - 3)
        # A tank hides how an unread flow was shared among rows, and so how much metal it carried.
        longest = 1 if {"tank", "components"} <= set(self.features) else 2
        return slice(first, first + min(longest, self.random.integers(1, 3)))

    def _tank(self):
        self.spec["tanks"] = {self.stored: {"unit": "t"}}
        stock = f"{self.stored}.inventory"
        self.truth[stock] = 900 * self.scale + ROW_HOURS * np.cumsum(self.gain)
        self._measure("W", stock, 2 * self.scale, 3 * self.scale)
        self.meters["W"].calibration[:] = 0

    def _closed(self):
        self._event(slice(2, 5), stream="side0", closed=True)
        self.meters["F-side0"].value[2:5] = np.nan
        self.equations.append(lambda x: x["side0"][2:5])

    def _components(self):
        """Each side stream is poorer than the feed, and the rest of the metal goes on."""
        self.spec["components"] = ["Cu"]
        truth = self.truth
        truth["s0.Cu"] = np.full(self.rows, 20.0)
        for number, node in enumerate(self.nodes):
            truth[f"side{number}.Cu"] = np.full(self.rows, self.random.uniform(3, 10))
            metal = truth[f"s{number}"] * truth[f"s{number}.Cu"]
            metal = metal - truth[f"side{number}"] * truth[f"side{number}.Cu"]
            if node == self.stored:
                truth[f"{node}.Cu"] = np.full(self.rows, 25.0)
                metal = metal - 25.0 * self.gain
            truth[f"s{number + 1}.Cu"] = metal / truth[f"s{number + 1}"]
            self.equations.append(
                lambda x, node=node: self._imbalance(x, node, lambda name: x[f"{name}.Cu"])
            )
        for name in [name for name in truth if name.endswith(".Cu")]:
            self._measure(f"A-{name}", name, 0.15, 0.05)
        if self.stored:
            self.meters[f"A-{self.stored}.Cu"].calibration[:] = 0

    def _equation(self):
        self.spec["variables"] = {"load": {}}
        self.spec["equations"] = {"motor": f"load = {0.5 / self.scale!r} * s0 + 3"}
        self.truth["load"] = 0.5 / self.scale * self.truth["s0"] + 3
        self._measure("J", "load", 0.4, 0.2)
        self.equations.append(lambda x: x["load"] - 0.5 / self.scale * x["s0"] - 3)

    def _tickets(self):
        """The product leaves in one batch in the middle of each row."""
        sensor = f"F-{self.product}"
        meter = self.meters[sensor]
        del self.readings[sensor]
        self.spec["sensors"][sensor] |= {"tickets": "t", "sd": "1%", "systematic": "0.4%"}
        meter.sd, meter.systematic = 0.01 * meter.value, 0.004 * meter.value
        meter.value[self.day < 0] = np.nan
        starts = self.start + pd.Timedelta(hours=1)
        self.spec["tickets"] = [
            {
                "sensor": sensor,
                "from": str(start),
                "to": str(start + pd.Timedelta(hours=2)),
                "quantity": float(flow * ROW_HOURS),
            }
            for start, flow in zip(starts, meter.value, strict=True)
            if not np.isnan(flow)
        ]

    def _correlation(self):
        self.pair = "F-s0", "F-side1", float(self.random.uniform(-0.8, 0.8))
        self.spec["correlations"] = [list(self.pair)]

    def _limit(self):
        """A limit at the true mean, which about half of the estimates would pass."""
        self.limited = "side1", float(self.truth["side1"].mean())
        self.spec["streams"]["side1"]["max"] = self.limited[1]

    def _offset(self):
        rows = self._some_rows()
        self._event(rows, sensor="F-s1", offset=7 * self.scale)
        self.readings.loc[self.time[rows], "F-s1"] += 7 * self.scale

    def _exclusion(self):
        rows = self._some_rows()
        self._event(rows, sensor="F-s0", exclude=True)
        self.readings.loc[self.time[rows], "F-s0"] = 0.0
        self.meters["F-s0"].value[rows] = np.nan

    def _other_sd(self):
        rows = self._some_rows()
        self._event(rows, sensor="twin", sd=3 * self.scale)
        self.meters["twin"].sd[rows] = 3 * self.scale

    def _recalibration(self):
        row = self._some_rows().start
        self.spec["events"].append({"sensor": "F-s1", "recalibrated": str(self.start[row])})
        self.meters["F-s1"].calibration[row:] += 1

    def _gaps(self):
        flow_meters = [name for name in self.readings if name.startswith("F-")]
        for sensor in self.random.choice(flow_meters, 3, replace=False):
            rows = self._some_rows()
            self.readings.loc[self.time[rows], sensor] = np.nan
            self.meters[sensor].value[rows] = np.nan

    def _sd_column(self):
        """The gauge, or else the last side stream's meter, says how good each reading is."""
        sensor = "W" if self.has_tank else f"F-side{len(self.nodes) - 1}"
        meter = self.meters[sensor]
        self.spec["sensors"][sensor]["sd_column"] = "quality of it"
        # An account weighs the rows of a stretch alike, so a flow meter's sd changes by the day.
        draw = np.arange(self.rows) if self.has_tank else self.day
        meter.sd = meter.sd * self.random.uniform(1, 3, self.rows)[draw]
        self.readings["quality of it"] = meter.sd

    def _amounts(self):
        """A further meter on the feed gives the kg that passed in each row."""
        self._measure("batch", "s0", 0.5 * self.scale, 0.2 * self.scale)
        meter = self.meters["batch"]
        meter.sd, meter.systematic = 0.01 * meter.value, 0.004 * meter.value
        self.spec["sensors"]["batch"] |= {"unit": "kg", "sd": "1%", "systematic": "0.4%"}
        self.readings["batch"] *= 1000 * ROW_HOURS
        meter.value[self.day < 0] = np.nan

    def _counts(self):
        """With a tank the twin is a totaliser, whose first count only opens the books."""
        if self.has_tank:
            self.spec["sensors"]["twin"]["totaliser"] = "t"
            self.readings["twin"] = 7e3 * self.scale + ROW_HOURS * self.readings["twin"].cumsum()
            self.meters["twin"].value[0] = np.nan

    def _units(self):
        """The whole plant is of another size, and one meter reads in kg/s."""
        sensor, factor = self.spec["sensors"]["F-side0"], 1 / 3.6
        sensor["unit"] = "kg/s"
        sensor["sd"] *= factor
        sensor["systematic"] *= factor
        self.readings["F-side0"] *= factor
