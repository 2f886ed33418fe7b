"""Searching a campaign in sections of a fixed size: memory is bounded, and chunks do not matter.

Each section also sees some rows on either side, and reports only on its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.schemas.errors import InputError
from meterwise.stages.blocks import validate_block
from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.isolation.ambiguity import Explanations, explain
from meterwise.stages.isolation.baseline import Baseline
from meterwise.stages.isolation.evidence import Evidence, Pieces, joined, pieces_of, runs_of
from meterwise.stages.isolation.history import SPIKE_ROWS, excursions, frozen_runs
from meterwise.stages.isolation.hypotheses import Hypotheses
from meterwise.stages.isolation.search import Search
from meterwise.stages.isolation.thresholds import Priors, Windows
from meterwise.stages.isolation.totals import Totals, totals_of

SECTION_CELLS = 2**22

_MIN_SECTION_ROWS = 128
_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 2**18


class Section(NamedTuple):
    """It sees the rows from `first` up to `last`, and owns those from `start` up to `stop`."""

    first: int
    start: int
    stop: int
    last: int


def sections_of(rows: int, hypotheses: int) -> list[Section]:
    seen = max(_MIN_SECTION_ROWS, SECTION_CELLS // hypotheses)
    margin = seen // 32
    count = 1 if rows <= seen else -(-rows // (seen - 2 * margin))
    ends = [rows * place // count for place in range(count + 1)]
    return [
        Section(max(0, start - margin), start, stop, min(rows, stop + margin))
        for start, stop in pairwise(ends)
    ]


class Finding(NamedTuple):
    """A piece, in the campaign's row numbers. `family` is the first of its exact equals."""

    target: int
    family: int
    runs: list[tuple[int, int]]
    frozen: bool
    limit: float
    totals: Totals
    explanations: Explanations


class Report(NamedTuple):
    """`tested` counts each hypothesis's rows with a test, and `detectable` is for one typical row.

    `sample` holds some of the readings, and `sample_aside` the lasting faults in those rows.
    """

    findings: list[Finding]
    tested: Integers
    detectable: Floats
    sample: Floats
    sample_aside: Flags
    settled: bool


@dataclass(frozen=True)
class Examiner:
    """Searches one section of a campaign of `rows` rows."""

    model: Hypotheses
    rows: int
    alpha: float
    pool: bool
    campaign_attrs: Mapping[str, Any]

    def __call__(
        self, section: Section, reading: Floats, time: NDArray[Any], duration: Floats
    ) -> Report:
        model = self.model
        validate_block(reading, time, model.plant["sensor"].to_numpy())
        evidence = Evidence(model, np.ascontiguousarray(reading))
        if evidence.contradictory.any():
            row = int(evidence.contradictory.argmax())
            raise InputError(model.contradiction(reading[row], time[row], self.campaign_attrs))
        own = slice(section.start - section.first, section.stop - section.first)
        tested = np.count_nonzero(~np.isnan(evidence.z[own]), axis=0)

        baseline = Baseline(evidence)
        priors = Priors.of(model, baseline.typical, baseline.tests.size_sd[0])
        share = (section.stop - section.start) / self.rows
        rows, alpha = (evidence.rows, self.alpha * share) if self.pool else (1, self.alpha)
        search = Search(evidence, Windows.of(rows, alpha, priors), baseline)
        scribe = _Scribe(search, section, duration, self.pool)
        if self.pool and self.rows > 1:
            evidence.set_aside(frozen_runs(evidence))
            search.over_time()
            evidence.set_aside(joined(evidence))
            evidence.set_aside(scribe.with_onsets())
            evidence.set_aside(
                np.r_[evidence.pieces, excursions(evidence, search.windows.limit[0])]
            )
        else:
            search.row_by_row()

        events = evidence.pieces
        step = max(1, self.rows // min(_SAMPLE_ROWS, max(64, _SAMPLE_CELLS // model.count)))
        sampled = np.arange(own.start + -section.start % step, own.stop, step)
        lasting = np.r_[events["stop"] - events["start"] > SPIKE_ROWS, False]
        sample = evidence.given[sampled], lasting[evidence.owner[sampled]]
        findings = scribe.describe(np.arange(events.size))
        if baseline.active:
            real, offsets = _standing_offsets(search, events)
            findings = [findings[one] for one in real] + scribe.describe(offsets)
        detectable = (
            np.sqrt(search.windows.limit_at(np.arange(model.count), np.array(1)))
            * baseline.tests.size_sd[0]
        )
        return Report(
            [one for one in findings if one.runs], tested, detectable, *sample, search.settled
        )


@dataclass(frozen=True)
class _Scribe:
    search: Search
    section: Section
    duration: Floats
    history: bool

    def with_onsets(self) -> Pieces:
        """The pieces, with each drift taken back to where it was zero."""
        evidence = self.search.evidence
        pieces = evidence.pieces.copy()
        totals = totals_of(
            evidence, np.ones(evidence.rows, bool), self.duration, 0, self._inflation()
        )
        for index in np.flatnonzero(
            (pieces["stop"] - pieces["start"] > SPIKE_ROWS) & ~pieces["frozen"]
        ):
            target, start, stop, _ = pieces[index].tolist()
            if drift := totals[index].drift(start, stop):
                onset = int(np.clip(np.ceil(drift[0]), max(0, 3 * start - 2 * stop), start))
                earlier = np.flatnonzero(evidence.aside[onset:start, target])
                pieces["start"][index] = onset + (earlier[-1] + 1 if earlier.size else 0)
        return pieces

    def describe(self, which: Integers) -> list[Finding]:
        """A finding for each of these pieces. One outside the section's own rows has no runs."""
        evidence, section = self.search.evidence, self.section
        families, inflation = evidence.pieces["target"].tolist(), self._inflation()
        explanations = explain(
            evidence, which, inflation[which], self.search.windows.priors, self.history
        )
        pieces = evidence.pieces
        counted = np.zeros(evidence.rows, bool)
        counted[section.start - section.first : section.stop - section.first] = True
        totals = totals_of(evidence, counted, self.duration, section.first, inflation)
        limits = self.search.windows.limit_at(
            pieces["target"], pieces["stop"] - pieces["start"]
        ).tolist()
        findings = []
        for index, explanation in zip(which.tolist(), explanations, strict=True):
            target, start, stop, frozen = pieces[index].tolist()
            if (target, start) in self.search.upheld:
                explanation = explanation._replace(tie_break="spike")
            shift = section.first + start
            runs = [(shift, section.first + stop)]
            if totals[index].rows < stop - start:
                ends = runs_of((evidence.owner[start:stop, target] == index) & counted[start:stop])
                runs = [(first, last) for first, last in (shift + np.transpose(ends)).tolist()]
            findings.append(
                Finding(
                    target, families[index], runs, frozen, limits[index], totals[index], explanation
                )
            )
        return findings

    def _inflation(self) -> Floats:
        pieces = self.search.evidence.pieces
        return self.search.noise.inflation(pieces["target"], pieces["stop"] - pieces["start"])


def _standing_offsets(search: Search, events: Pieces) -> tuple[Integers, Integers]:
    """Put the baseline down to its culprits, on the readings as given.

    Returns the events that remain, and the new pieces. An offset that holds in most rows only makes
    the other rows look like an event; then the offset is cut to its rows and the event goes.
    """
    evidence, baseline = search.evidence, search.baseline
    rows, everything = evidence.rows, np.arange(evidence.model.count)
    evidence.set_aside(events)
    baseline.doubt = np.zeros_like(baseline.doubt)
    culprits = baseline.culprits(search.cost(everything, np.array(rows)))
    evidence.compensate(np.zeros(evidence.model.sensors))
    evidence.set_aside(np.r_[events, pieces_of(culprits, 0, rows)])
    search.exchange(np.arange(events.size, evidence.pieces.size))

    pieces, pooled = evidence.pieces, evidence.own_tests()
    level = pooled / np.sqrt(np.maximum(np.bincount(evidence.cells()[2], None, pieces.size), 1))
    real, offsets = np.ones(events.size, bool), []
    for index in range(events.size, pieces.size):
        target = int(pieces["target"][index])
        if pooled[index] ** 2 < search.cost(np.array(target), np.array(rows)) / 2:
            continue
        healthy = (events["target"] == target) & ~events["frozen"]
        healthy &= np.abs(level[: events.size]) < abs(level[index]) / 3
        real &= ~healthy
        offsets.append(
            pieces_of(
                target,
                *runs_of(
                    ~np.r_[healthy, np.zeros(pieces.size - events.size, bool)][
                        evidence.owner[:, target]
                    ]
                ),
            )
        )
    evidence.set_aside(np.concatenate([events[real], *offsets]))
    return np.flatnonzero(real), np.arange(np.count_nonzero(real), evidence.pieces.size)
