"""The figures of any design. A design is a flag for each candidate."""

from functools import cached_property
from itertools import islice

import numpy as np
import xarray as xr

from meterwise.schemas.errors import raise_problems
from meterwise.schemas.results.instrumentation import RELATIVE
from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.lifetime.diagram import Diagram, sweep_of
from meterwise.stages.lifetime.reliability import sensors_of
from meterwise.stages.observability.matroid import Observability
from meterwise.stages.reconciliation.uncertainty import uncertainty_problems
from meterwise.stages.sensitivity.nominal import OperatingPoint, nominal_problems, nominal_readings

_LIVES, _CELLS_OF_LIVES = 1000, 5_000_000


class Study:
    """`plant` has the existing sensors, then the candidates. `leaks` are balance numbers."""

    def __init__(
        self, plant: xr.Dataset, cost: Floats, per_place: int, failure_rate: float, leaks: Integers
    ) -> None:
        self.plant, self.cost, self.per_place, self.leaks = plant, cost, per_place, leaks
        self.sensors, self.notes = sensors_of(plant, failure_rate)
        self.existing = self.sensors.measures.size - cost.size
        self.place = self.sensors.measures[self.existing :]
        self.structure = Observability.of(plant)
        stated = plant["is_required"].to_numpy()
        self.required = stated if stated.any() else ~stated
        self.sd_problems = uncertainty_problems(plant) or nominal_problems(plant)
        size = np.abs(plant["nominal"].to_numpy()[self.required])
        self.weight = (size**-2.0 if (size > 0).all() else np.ones(size.size)) / size.size
        units = set(plant["unit"].to_numpy()[self.required])
        self.rms_unit = (
            RELATIVE if (size > 0).all() else "mixed units" if len(units) > 1 else "".join(units)
        )
        self.simulated = False
        """Whether any MTTF has been simulated."""
        self._base = np.bincount(self.sensors.measures[: self.existing], minlength=stated.size)

    @cached_property
    def point(self) -> OperatingPoint:
        raise_problems(self.sd_problems)
        return OperatingPoint(self.plant, nominal_readings(self.plant), self.leaks)

    @cached_property
    def diagram(self) -> Diagram | None:
        """One serves all designs: a variable with no sensor is one that is surely blind."""
        sweep = None if self.structure.residues is None else sweep_of(self.structure.residues)
        return Diagram.of(sweep, self.sensors.counts > 0, self.required) if sweep else None

    def present(self, designs: Flags) -> Flags:
        """The flags of all sensors, for one design or for rows of them."""
        return np.concatenate([np.ones((*designs.shape[:-1], self.existing), bool), designs], -1)

    def counts(self, design: Flags) -> Integers:
        """The number of sensors on each variable."""
        return self._base + np.bincount(self.place[design], minlength=self._base.size)

    def fits(self, design: Flags) -> bool:
        return bool(np.bincount(self.place[design]).max(initial=0) <= self.per_place)

    def best_of_each_place(self, demerit: Floats) -> Flags:
        """The design that fills every place with its candidates of least `demerit`."""
        order = np.lexsort((self.cost, demerit, self.place))
        design = np.zeros(order.size, np.bool_)
        design[order] = (
            np.arange(order.size) - np.searchsorted(self.place[order], self.place[order])
            < self.per_place
        )
        return design

    def variances(self, designs: Flags) -> Floats:
        """Designs by variables, NaN where unobservable or where the sensors' sd are not known."""
        if self.sd_problems:
            return np.full((len(designs), self.required.size), np.nan)
        return self.point.variances(self.present(designs))[0]

    def mean_variance(self, designs: Flags) -> Floats:
        return np.asarray(self.variances(designs)[:, self.required] @ self.weight)

    def mttf(self, design: Flags) -> float:
        chosen = self.sensors.only(self.present(design))
        if self.diagram:
            return chosen.mttf(self.diagram)
        counts = chosen.counts
        closer = self.structure.closers(np.argsort(counts, kind="stable"))
        if (counts[closer[self.required & (closer >= 0)]] == 0).any():
            return 0.0
        if (
            self.required.all()
            and np.count_nonzero(closer == np.arange(closer.size)) == counts.sum()
        ):
            with np.errstate(
                divide="ignore"
            ):  # with no sensor to spare, the first failure is fatal
                return float(1 / chosen.rate.sum())
        # Every design meets the same lives, in which a sensor that it lacks fails at once.
        self.simulated = True
        sensors = self.sensors._replace(
            rate=np.where(self.present(design), self.sensors.rate, np.inf)
        )
        lives = islice(
            sensors.lives(self.structure, self.required, 0),
            int(np.clip(_CELLS_OF_LIVES // counts.size, 100, _LIVES)),
        )
        return float(np.mean([life.end for life in lives]))
