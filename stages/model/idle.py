"""Stand-ins for the density or the assay of a stream that stands still.

No flow needs no density. But if the density is left unknown, a flow that the balances move a hair
from zero lets it take any value, and the steps never settle.
"""

import numpy as np
import xarray as xr
from scipy import sparse

from meterwise.schemas.dataset import column
from meterwise.schemas.models.plant import positions, streams_behind
from meterwise.stages.compiled import Floats, Integers
from meterwise.stages.physics.nonlinear_terms import NonlinearTerms, Steps
from meterwise.stages.physics.operating_point import typical_values


class IdleFactors:
    """The variables that occur only as a factor of others, in products of two."""

    def __init__(self, plant: xr.Dataset) -> None:
        count = plant.sizes["variable"]
        self.factors = np.zeros(0, np.int64)
        if not plant.sizes["curve"]:
            return
        terms = NonlinearTerms(Steps.of(plant))
        _, _, left, right = terms.products()
        term, variable = terms.variables_by_term()
        is_other = (
            column(plant, "is_stock") | column(plant, "is_period") | column(plant, "is_stream")
        )
        is_other[positions(plant, "stock_opening")] = True
        is_other[np.r_[positions(plant, "term_variable"), variable[left[term] < 0]]] = True
        own, partner = np.r_[left, right], np.r_[right, left]
        kept = (own >= 0) & ~is_other[own]
        self.factors, place = np.unique(own[kept], return_inverse=True)
        pairs = (np.ones(place.size), (partner[kept], place))
        self._partners = sparse.csr_array(pairs, (count, self.factors.size))
        forms = np.flatnonzero(~np.isnan(column(plant, "flow_ratio")))
        self._forms = np.c_[forms, streams_behind(plant)[forms]].tolist()
        self._typical = typical_values(plant)[self.factors]

    def stand_in(self, value: Floats, sd: Floats) -> tuple[Integers, Integers]:
        """Give a typical value to each factor that has no reading, where all its partners read 0.

        It is as uncertain as it is large. The result lists the cells that were filled.
        """
        if not self.factors.size:
            return self.factors, self.factors
        moves = value[:, : self._partners.shape[0]] != 0
        for form, stream in self._forms:  # no wet mass is no dry mass either
            moves[:, stream] &= moves[:, form] | ~np.isnan(value[:, stream])
        moving = moves.astype(float) @ self._partners
        rows, places = np.nonzero(np.isnan(value[:, self.factors]) & (moving == 0))
        cells = rows, self.factors[places]
        value[cells], sd[cells] = self._typical[places], np.abs(self._typical[places])
        return cells
