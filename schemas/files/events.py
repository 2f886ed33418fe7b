"""The keys of what the user knows of certain times: events, and the tickets of batches."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from math import isfinite
from typing import Annotated, Self

from pydantic import PlainValidator, model_validator

from meterwise.schemas.files.entry import Entry, Gain, Name, Number, Spread, key

_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ].+)?")


def moment(text: str) -> datetime | float:
    """Parse an end of an event: an ISO date and time, or a number if the rows have no dates."""
    with suppress(ValueError):
        if _DATE.fullmatch(text):
            return datetime.fromisoformat(text)
        if isfinite(number := float(text)):
            return number
    raise ValueError(f'is "{text}". Write it as 2026-03-06 or 2026-03-06 10:00.')


def is_before(start: str | None, end: str | None) -> bool:
    """Whether a start comes before an end. One that is left out lies beyond all others."""
    if not start or not end:
        return True
    first, last = moment(start), moment(end)
    if isinstance(first, datetime) and isinstance(last, datetime):
        if first.tzinfo and last.tzinfo:
            return first < last
        return first.replace(tzinfo=None) < last.replace(tzinfo=None)
    return isinstance(first, float) and isinstance(last, float) and first < last


def in_order(text: str | None, left_out: float) -> float:
    """A number by which the ends of events sort. An end that is `left_out` is infinite."""
    if not text:
        return left_out
    when = moment(text)
    if not isinstance(when, datetime):
        return when
    return when.replace(tzinfo=when.tzinfo or UTC).timestamp()


def _checked(given: object) -> str:
    moment(text := str(given).strip())
    return text


Moment = Annotated[str, PlainValidator(_checked, json_schema_input_type=str | float)]


class EventEntry(Entry):
    """Something that held for a time, such as a meter that was in the workshop."""

    sensor: Name | None = key("the sensor that it concerns")
    stream: Name | None = key("the stream that was closed")
    node: Name | None = key("the node whose loss or gain is known")
    start: Moment | None = key("its first moment; else the campaign's start", alias="from")
    to: Moment | None = key("the first moment after it; else the campaign's end")
    exclude: bool = key("whether the sensor's readings count as gaps", False)
    offset: Number | None = key("the sensor's offset in that time, in place of its usual one")
    gain: Gain | None = key("the sensor's gain in that time, in place of its usual one")
    sd: Spread | None = key("the sensor's sd in that time, in place of its usual one")
    recalibrated: Moment | None = key("the moment from which the sensor has a new lasting error")
    closed: bool = key("whether the stream's flow was exactly 0", False)
    known: bool = key('whether an episode within it has the status "known"', False)
    note: str | None = key("the reason, which the audit trail shows")

    @property
    def corrects(self) -> bool:
        """Whether it states an offset, a gain or an sd."""
        return (self.offset, self.gain, self.sd) != (None, None, None)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if sum(name is not None for name in (self.sensor, self.stream, self.node)) > 1:
            raise ValueError("names more than one thing. Write an event for each.")
        says_more = self.exclude or self.corrects or self.closed or self.known
        if self.recalibrated and (says_more or self.start or self.to or not self.sensor):
            raise ValueError('says "recalibrated". Give that with "sensor", and nothing else.')
        if not (says_more or self.recalibrated):
            raise ValueError(
                "says nothing. Add exclude, offset, gain, sd, recalibrated, closed or known."
            )
        if (self.exclude or self.corrects) and self.sensor is None:
            raise ValueError('changes readings, and names no sensor. Add "sensor".')
        if self.exclude and self.corrects:
            raise ValueError("both excludes the readings and corrects them. Keep one.")
        if self.closed and self.stream is None:
            raise ValueError('says "closed", and names no stream. Add "stream".')
        if self.known and self.stream is not None:
            raise ValueError('says "known" of a stream. Name its sensor, or a node.')
        if not is_before(self.start, self.to):
            raise ValueError(f"runs from {self.start} to {self.to}. It must end after it starts.")
        return self


class TicketEntry(Entry):
    """A batch that was measured as a whole, such as the load of a truck or a ship."""

    sensor: Name = key('the sensor that issued it, which has the key "tickets"', ...)
    start: Moment = key("when the batch began to move", ..., alias="from")
    to: Moment = key("when it had all moved", ...)
    quantity: Number = key("its amount, in the unit of the sensor's tickets", ...)
    sd: Spread | None = key("standard deviation of its random error; else the sensor's")
    u95: Spread | None = key("95 % uncertainty, which is 1.96 sd; give this or sd")
    id: Name | None = key("its number, by which a ticket that is listed twice is caught")

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if not all(isinstance(moment(end), datetime) for end in (self.start, self.to)):
            raise ValueError("has a time that is no date. Write it as 2026-03-06 10:00.")
        if is_before(self.to, self.start):
            raise ValueError(
                f"runs from {self.start} to {self.to}. It cannot end before it starts."
            )
        if self.sd is not None and self.u95 is not None:
            raise ValueError("has both sd and u95. Keep one: u95 is 1.96 sd.")
        return self
