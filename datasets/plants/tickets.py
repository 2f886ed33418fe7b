"""Adding a plant's tickets, and giving the sensors that issue them the uncertainty of a rate."""

from collections import defaultdict

import numpy as np

from meterwise.datasets.plants.draft import Draft
from meterwise.datasets.plants.instruments import stated_sd
from meterwise.schemas.errors import suggest
from meterwise.schemas.files.entry import Uncertainty
from meterwise.schemas.files.plant import PlantFile


def add_tickets(draft: Draft, parsed: PlantFile) -> None:
    """Add each ticket with its own errors. A sensor's uncertainties are those of one ticket."""
    factors = zip(draft.columns["sensor"], draft.columns["sensor_ticket_factor"], strict=True)
    issuers = {name: at for at, (name, factor) in enumerate(factors) if not np.isnan(factor)}
    seen: dict[tuple[str, str], int] = {}
    own: dict[str, list[int]] = defaultdict(list)
    for number, ticket in enumerate(parsed.tickets):
        place = ("tickets", number)
        if ticket is None:
            continue
        if ticket.sensor not in issuers:
            fix = suggest(ticket.sensor, issuers, 'Declare that sensor, with the key "tickets".')
            draft.report(place, f'a ticket names "{ticket.sensor}", which issues no tickets', fix)
            continue
        sensor = parsed.sensors[ticket.sensor]
        if ticket.id and seen.setdefault((ticket.sensor, ticket.id), number) != number:
            draft.report(place, f"the ticket {ticket.id} is listed twice", "Remove one.")
        if (sd := stated_sd(ticket) or stated_sd(sensor)) is None:
            draft.report(place, "a ticket has no uncertainty", 'Give it or its sensor an "sd".')
            continue
        own[ticket.sensor].append(len(draft.columns["ticket_sensor"]))
        draft.add(
            "ticket_",
            sensor=ticket.sensor,
            start=ticket.start,
            stop=ticket.to,
            quantity=ticket.quantity,
            sd=_of(sd, ticket.quantity),
            systematic=np.copysign(_of(sensor.systematic or sd, ticket.quantity), ticket.quantity),
            line=draft.line(place),
        )
    for name, sensor_at in issuers.items():
        _as_percentages(draft, sensor_at, own[name])


def _of(uncertainty: Uncertainty, quantity: float) -> float:
    return uncertainty.absolute + uncertainty.relative * abs(quantity)


def _as_percentages(draft: Draft, sensor: int, tickets: list[int]) -> None:
    """Restate a sensor's uncertainties as shares of its tickets, which also hold for its rate."""
    columns = draft.columns
    size = np.abs([columns["ticket_quantity"][ticket] for ticket in tickets])
    size = size[size > 0]
    for kind, typical in (("systematic", np.mean), ("bound", np.min), ("sd", np.mean)):
        absolute = columns[f"sensor_{kind}_absolute"][sensor]
        columns[f"sensor_{kind}_relative"][sensor] += absolute / typical(size) if size.size else 0
        columns[f"sensor_{kind}_absolute"][sensor] *= 0  # NaN still says that none is stated
    if size.size or np.isnan(columns["sensor_sd_absolute"][sensor]):
        sd = np.linalg.norm([columns["ticket_sd"][ticket] for ticket in tickets])
        columns["sensor_sd_relative"][sensor] = sd / np.linalg.norm(size) if size.size else 0.0
        columns["sensor_sd_absolute"][sensor] = 0.0
