"""A plant's sensors and candidates, and the correlations between their errors."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from meterwise.datasets.plants.draft import Draft, stated
from meterwise.datasets.units import UnitError, conversion, converts, difference_of, rate_of
from meterwise.schemas.errors import listing
from meterwise.schemas.files.entry import Uncertainty
from meterwise.schemas.files.events import TicketEntry
from meterwise.schemas.files.plant import CandidateEntry, PlantFile, SensorEntry
from meterwise.schemas.models.correlation import correlated_groups
from meterwise.stages.physics.gas import BASE_TEMPERATURES, COMPONENTS

U95_PER_SD = 1.96
"""95 % of normal errors lie within so many standard deviations."""


def add_instruments(draft: Draft, parsed: PlantFile) -> None:
    """Add the sensors, the candidates and the correlations to the draft."""
    _add_kind(draft, "sensor", parsed.sensors)
    _add_kind(draft, "candidate", parsed.candidates)
    for name in parsed.candidates.keys() & parsed.sensors.keys():
        draft.report(("candidates", name), f'"{name}" is already a sensor', "Rename the candidate.")
    _add_correlations(draft, parsed)


def _add_kind(draft: Draft, kind: str, entries: Mapping[str, SensorEntry]) -> None:
    """Add the entries as the `kind` "sensor" or "candidate", with their units and uncertainties."""
    columns: dict[str, str] = {}
    shifted: dict[tuple[str, str], list[str]] = defaultdict(list)
    openings = set(draft.columns["stock_opening"])
    for name, entry in entries.items():
        place, lead = (kind + "s", name), f"{kind} {name} measures"
        if not draft.is_variable((*place, "measures"), lead, entry.measures):
            continue
        variable, variable_unit = draft.position[entry.measures], draft.unit[entry.measures]
        variable_unit = _as_its_sensor_spells_it(draft, entry, variable_unit)
        if draft.columns["is_derived"][variable]:
            fix = 'Declare it under "variables", with an equation.'
            draft.report(place, f'{lead} "{entry.measures}", which is derived', fix)
        elif entry.measures in openings or draft.columns["is_period"][variable]:
            cause = f'{lead} "{entry.measures}", which follows from the row before'
            draft.report(place, cause, "Measure the tank's level or inventory.")
        column = entry.column or name
        if kind == "sensor" and columns.setdefault(column, name) != name:
            cause = f'sensors {columns[column]} and {name} both read the column "{column}"'
            draft.report(place, cause, "One reading cannot count twice: correct the column.")
        unit, factor, shift = entry.unit or variable_unit, 1.0, 0.0
        amount_unit, amount_factor = _amounts_of_a_rate(draft, place, entry, variable_unit)
        if amount_unit:
            unit = variable_unit
        try:
            factor, shift = conversion(variable_unit, unit, draft.atmosphere)
        except UnitError as error:
            cause = f"{kind} {name} cannot measure {entry.measures}: {error}"
            draft.report((*place, "unit"), cause, error.fix)
        if shift:
            shifted[unit, variable_unit].append(name)
        count_unit, count_factor = "", np.nan
        counting = "tickets" if entry.tickets else "totaliser"
        try:
            count_unit, count_factor = _counting(getattr(entry, counting), unit)
        except UnitError as error:
            cause = f"{kind} {name} cannot count in {getattr(entry, counting)}: {error}"
            fix = f'Give the unit of the count under "{counting}", and of the rate under "unit".'
            draft.report((*place, counting), cause, fix)
        sd = stated_sd(entry) or (np.nan, np.nan)
        bound, limits = entry.bound or (np.nan, np.nan), entry.range or (-np.inf, np.inf)
        systematic = entry.systematic or (np.nan, np.nan)
        if entry.value is not None and np.isnan(draft.columns["nominal"][variable]):
            value = ((entry.value - entry.offset) / entry.gain - shift) / factor
            draft.columns["nominal"][variable] = value
        draft.columns[kind].append(name)
        draft.add(
            kind + "_",
            variable=entry.measures,
            unit=unit,
            unit_factor=factor,
            unit_shift=shift,
            gain=entry.gain,
            offset=entry.offset,
            sd_relative=sd[0],
            sd_absolute=sd[1],
            systematic_relative=systematic[0],
            systematic_absolute=systematic[1],
            bound_relative=bound[0],
            bound_absolute=bound[1],
            range_min=limits[0],
            range_max=limits[1],
            count_unit=count_unit or amount_unit,
            count_factor=np.nan if entry.tickets else count_factor,
            ticket_factor=count_factor if entry.tickets else np.nan,
            amount_factor=amount_factor,
            is_as_read=entry.booked == "as_read",
            is_snapshot=entry.snapshot,
            composite=stated(entry.composite, np.nan),
            holds=stated(entry.holds, np.nan),
            sd_column=entry.sd_column or "",
            value=stated(entry.value, np.nan),
            rollover=entry.rollover or np.inf,
            failure_rate=stated(entry.failure_rate, np.nan),
            column=column,
            line=draft.line(place),
        )
        if isinstance(entry, CandidateEntry):
            draft.add(candidate_cost=stated(entry.cost, np.nan))
    draft.notes += [_shift_note(draft, names, *units) for units, names in shifted.items()]


def _as_its_sensor_spells_it(draft: Draft, entry: SensorEntry, unit: str) -> str:
    """A variable's unit, or the same under another name if the sensor's unit needs that.

    Sm3 converts to no m3, as a rule. But a standard volume is one, at the plant's own base.
    """
    names = []
    if entry.measures.endswith(".standard_volume") and unit.startswith("m3"):
        names.append(f"S{unit}")
        if draft.base_temperature == BASE_TEMPERATURES[1]:
            names.append(unit.replace("m3", "3.53146667e1 scf"))
    if unit == "1" and entry.measures.rpartition(".")[2] in COMPONENTS:
        names.append("100 mol%")
    stated = entry.unit or entry.totaliser or entry.tickets
    for name in names if stated else ():
        with suppress(UnitError):
            if converts(name, str(stated)) or converts(name, f"{stated}/s"):
                return name
    return unit


def _amounts_of_a_rate(
    draft: Draft, place: tuple[str, str], entry: SensorEntry, rate_unit: str
) -> tuple[str, float]:
    """The unit and the factor per second of a sensor that gives a rate as the amount in a row."""
    is_own_column = not (entry.totaliser or entry.tickets) and entry.value is None
    if not (entry.unit and rate_unit and is_own_column):
        return "", np.nan
    try:
        factor = conversion(f"{entry.unit}/s", rate_unit)[0]
    except UnitError:
        return "", np.nan
    spreads = (entry.sd, entry.u95, entry.systematic, entry.bound)
    if entry.offset or entry.range or any(spread and spread.absolute for spread in spreads):
        cause = f"{place[1]} reads amounts of a rate, so its errors depend on the length of a row"
        draft.report(place, cause, "State them in per cent, with no offset and no range.")
    return entry.unit, factor


def stated_sd(entry: SensorEntry | TicketEntry) -> Uncertainty | None:
    """The sd that an entry states, either as such or as a 95 % uncertainty."""
    return entry.sd or (entry.u95 and Uncertainty(*(part / U95_PER_SD for part in entry.u95)))


def _shift_note(draft: Draft, sensors: list[str], unit: str, variable_unit: str) -> str:
    """State a conversion that moves the zero, since it would be wrong for a difference."""
    zero = conversion(unit, variable_unit, draft.atmosphere)[1]
    return (
        f"For {listing(sensors)}, 0 {unit} is converted to {zero:.6g} {variable_unit}. A sensor "
        f"that measures a difference needs the unit {difference_of(unit)}, which has no offset."
    )


def _counting(totaliser: str | None, rate_unit: str) -> tuple[str, float]:
    """Return the unit of a count, and the factor from its rise per second to the rate."""
    if totaliser is None or totaliser.lower() in ("false", "no"):
        return "", np.nan
    return rate_of("" if totaliser.lower() in ("true", "yes") else totaliser, "s", rate_unit)


def _add_correlations(draft: Draft, parsed: PlantFile) -> None:
    """Add the correlated pairs, and report any group whose correlations cannot all hold."""
    sensors = draft.columns["sensor"]
    position = {name: index for index, name in enumerate(sensors)}
    seen: dict[frozenset[int], int] = {}
    for index, entry in enumerate(parsed.correlations):
        if entry is None:
            continue
        place, (first, second, value) = ("correlations", index), entry
        if unknown := [name for name in (first, second) if name not in position]:
            for name in unknown:
                draft.report_unknown(place, "a correlation names", name, ("sensors",))
        elif first == second:
            draft.report(place, f"{first} is correlated with itself", "Name two sensors.")
        elif seen.setdefault(frozenset((position[first], position[second])), index) != index:
            draft.report(place, f"{first} and {second} are correlated twice", "Remove one.")
        else:
            draft.add("pair_", first=first, second=second, correlation=value)
    firsts = [position[name] for name in draft.columns["pair_first"]]
    seconds = [position[name] for name in draft.columns["pair_second"]]
    for group in correlated_groups(firsts, seconds, draft.columns["pair_correlation"]):
        if group.fault:
            members = set(group.sensors.tolist())
            last = max(index for pair, index in seen.items() if pair <= members)
            cause = f"the correlations of {listing(sensors[sensor] for sensor in group.sensors)} "
            draft.report(("correlations", last), cause + group.fault[0], group.fault[1])
