"""Parameters as a row sees them: values that were fitted to many rows, and that it cannot move."""

from typing import Any, NamedTuple

import numpy as np

from meterwise.stages.compiled import Flags, Floats

GIVE = 3e-7
"""A row may move a parameter by an sd of this share of its size, which changes no printed digit."""

_ALL_BUT_EXACT = 1e-3
"""An estimate whose own sd is under this share of the parameters' part rests on them alone."""

_WHOLE = 0.9
"""A row loses a degree of freedom if it gives so much of all that is known of one value."""


class Held(NamedTuple):
    """The parameters in some rows.

    Attributes
    ----------
    value
        Rows by parameters. NaN leaves a parameter free in its row.
    give
        The sd with which a row may depart from that. It is never 0, since exact readings could
        then contradict it.
    slack
        What it may depart by in the estimates. That is more, if the rows show that it scatters.
    noise, lasting
        Rows by parameters by parameters: the two parts of the values' covariance.
    leverage
        The share of the values' information that each row gives, summed over the parameters.
    is_left_out
        Marks the rows that are so far from the values that the fit left them out.
    """

    value: Floats
    give: Floats
    slack: Floats
    noise: Floats
    lasting: Floats
    leverage: Floats
    is_left_out: Flags

    @classmethod
    def firm(cls, value: Floats) -> "Held":
        """Values with no slack and no uncertainty, from which no row stands out."""
        rows, count = value.shape
        give = GIVE * np.abs(np.nan_to_num(value))
        noise, lasting = np.zeros((2, rows, count, count))
        return cls(value, give, give, noise, lasting, np.zeros(rows), np.zeros(rows, np.bool_))

    def at(self, rows: Any) -> "Held":
        """Some of the rows."""
        return Held._make(table[rows] for table in self)

    def for_estimates(self) -> "Held":
        """A row that was left out does not bend its readings to fit the values."""
        value = np.where(self.is_left_out[:, None], np.nan, self.value)
        return self._replace(value=value, give=self.slack)

    def sd(self) -> Floats:
        """The sd of each value."""
        variance = np.diagonal(self.noise + self.lasting, axis1=1, axis2=2)
        return np.where(np.isnan(self.value), np.nan, np.sqrt(variance))

    def dof(self, dof: Any) -> Any:
        """The rows' degrees of freedom, less those that the fit has taken from them."""
        return np.maximum(dof - np.floor(self.leverage + 1 - _WHOLE).astype(np.int64), 0)

    def widen(self, sd: Floats, moves: Floats) -> Floats:
        """Add the values' uncertainty to the `sd` of some estimates, and return the lasting part.

        `moves` is parameters by rows by variables: how far each estimate follows each parameter.
        What rests on the parameters alone takes in their lasting errors here, and gets NaN.
        """
        noise, lasting = (
            np.maximum(np.einsum("krv,rkl,lrv->rv", moves, covariance, moves), 0.0)
            for covariance in (self.noise, self.lasting)
        )
        is_theirs = sd**2 <= _ALL_BUT_EXACT**2 * (noise + lasting)
        sd[:] = np.sqrt(sd**2 + noise + lasting * is_theirs)
        return np.where(is_theirs & (noise + lasting > 0), np.nan, np.sqrt(lasting))


class Pulls(NamedTuple):
    """How some rows' adjustments answer to the parameters. All are in the sd of their readings.

    Attributes
    ----------
    chi2, dof
        Each row's test. It is NaN where the row has no solution, and such a row pulls at nothing.
    adjustment
        Rows by columns of the system.
    slope
        Parameters by rows by columns: the derivatives of the adjustments.
    of_sensors, per_reading
        The same for the sensors' own columns, and what 1 of each reading is in its column's sd.
    """

    chi2: Floats
    dof: Any
    adjustment: Floats
    slope: Floats
    of_sensors: Floats
    per_reading: Floats
