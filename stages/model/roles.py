"""What each variable is to an account: a rate to sum, a stock, or something to average."""

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import positions, streams_behind
from meterwise.stages.compiled import Flags, Integers
from meterwise.stages.physics.amounts import Total, total_of
from meterwise.stages.physics.nonlinear_terms import NonlinearTerms, Steps
from meterwise.stages.physics.stocks import read_at_the_end

ENERGY = "energy"


class Roles:
    """Sorts a plant's variables.

    Attributes
    ----------
    is_rate, per_hour, unit
        Whether a variable is summed over time, the amount that 1 of it makes in an hour, and the
        unit of its total or its mean.
    at_end
        Whether its reading is that at the end of a row, as for a level or a tank's density.
    carrier
        The rate by which its mean is weighted, as an assay is by its stream's flow, or else -1.
    components, fractions
        The components' names, and for each stream and component the variable of its fraction.
    loads, loads_of
        Pairs of a flow or a stock, and a fraction or an enthalpy in it. Their product is a load.
        For each component and for `ENERGY`, the positions of its pairs.
    """

    def __init__(self, plant: xr.Dataset, row_hours: float) -> None:
        names, units = texts(plant["variable"]), texts(plant["unit"])
        is_flow = column(plant, "is_stream").copy()
        is_flow[positions(plant, "tank_accumulation")] = True
        is_flow |= (streams_behind(plant) >= 0) & np.array(
            [name.endswith(".wet") for name in names]
        )
        totals = [
            total_of(unit) or (_flow_total(unit, row_hours) if flows else None)
            for unit, flows in zip(units, is_flow.tolist(), strict=True)
        ]
        self.is_rate: Flags = np.array([total is not None for total in totals])
        self.per_hour = np.array([total.per_hour if total else np.nan for total in totals])
        self.unit = [t.unit if t else unit for t, unit in zip(totals, units, strict=True)]
        self.at_end = read_at_the_end(plant)

        self.streams = np.flatnonzero(column(plant, "is_stream"))
        place = {name: at for at, name in enumerate(names)}
        first = f"{names[self.streams[0]]}." if self.streams.size else "."
        plain = column(plant, "variable")[column(plant, "owner") == ""]
        endings = (name.removeprefix(first) for name in plain if name.startswith(first))
        of_a_fluid = ("p", "T", "x", "h", "dp") if f"{first}h" in texts(plant["balance"]) else ()
        self.components = [
            ending
            for ending in (endings if plant.sizes["carriage"] else ())
            if ending not in of_a_fluid
            and all(f"{names[stream]}.{ending}" in place for stream in self.streams)
        ]
        self.fractions: Integers = np.array(
            [[place[f"{names[at]}.{part}"] for part in self.components] for at in self.streams], int
        ).reshape(self.streams.size, len(self.components))
        self.carrier = self._carriers(plant)
        self._add_loads(plant, place)

    def _add_loads(self, plant: xr.Dataset, place: dict[str, int]) -> None:
        prefixes = {name: f"{name}." for name in column(plant, "variable")[self.streams]}
        for tank in texts(plant["tank_node"]):
            prefixes[f"{tank}.opening_inventory"] = f"{tank}.opening_"
            prefixes[f"{tank}.inventory"] = f"{tank}."
        endings = {name: name for name in self.components}
        if np.isin(column(plant, "carriage_node") + f".{ENERGY}", column(plant, "balance")).any():
            endings.setdefault(ENERGY, "h")
        pairs: list[tuple[int, int]] = []
        self.loads_of: dict[str, Integers] = {}
        for name, ending in endings.items():
            first = len(pairs)
            pairs += [
                (place[carrier], place[prefix + ending])
                for carrier, prefix in prefixes.items()
                if prefix + ending in place
            ]
            self.loads_of[name] = np.arange(first, len(pairs))
        self.loads: Integers = np.array(pairs, np.int64).reshape(-1, 2)

    def _carriers(self, plant: xr.Dataset) -> Integers:
        """Give each variable the first rate that stands in one nonlinear term with it."""
        carrier = np.full(self.is_rate.size, -1)
        term, variable = NonlinearTerms(Steps.of(plant)).variables_by_term()
        is_flow = self.is_rate[variable] & ~np.isin(variable, positions(plant, "tank_accumulation"))
        # In a ratio of products, a factor belongs with the rate that is written nearest before it.
        for at in np.flatnonzero(~self.is_rate[variable])[::-1].tolist():
            rates = np.flatnonzero(is_flow & (term == term[at]))
            if rates.size:
                carrier[variable[at]] = variable[rates[np.abs(rates - at + 0.25).argmin()]]
        carrier[self.fractions] = self.streams[:, None]
        carrier[self.at_end | column(plant, "is_period") | column(plant, "is_derived")] = -1
        return carrier


def _flow_total(unit: str, row_hours: float) -> Total:
    """A flow with no unit is per hour. One in a unit such as t or m3 is the amount in each row."""
    return Total(unit, 1 / row_hours if unit else 1.0)
