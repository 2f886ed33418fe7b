"""Searching a campaign in sections of a fixed size: memory is bounded, and chunks do not matter.

Each section also sees some rows on either side, and reports only on its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.schemas.errors import InputError
from meterwise.stages.blocks import Section, sections_of, validate_block
from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.isolation.baseline import Baseline
from meterwise.stages.isolation.evidence import Evidence, joined
from meterwise.stages.isolation.findings import Finding, describe
from meterwise.stages.isolation.gauges import give_to_the_gauge_that_jumped
from meterwise.stages.isolation.history import SPIKE_ROWS, Motion, frozen_runs
from meterwise.stages.isolation.hypotheses import Hypotheses
from meterwise.stages.isolation.offsets import attribute_offsets
from meterwise.stages.isolation.search import Search
from meterwise.stages.isolation.shapes import excursions, split_at_changes, with_onsets
from meterwise.stages.isolation.thresholds import Priors, Windows

SECTION_CELLS = 2**22

_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 2**18


class Report(NamedTuple):
    """`tested` counts each hypothesis's rows with a test, and `detectable` is for one typical row.

    `sample` holds some of the readings, and `sample_aside` the lasting faults in those rows.
    """

    findings: list[Finding]
    tested: Integers
    detectable: Floats
    sample: Floats
    sample_aside: Flags
    motion: Motion
    settled: bool


@dataclass(frozen=True)
class Examiner:
    """Searches one section of a campaign of `rows` rows.

    `lively` marks the sensors that are known, from other sections, to change with most rows.
    """

    model: Hypotheses
    rows: int
    alpha: float
    pool: bool
    campaign_attrs: Mapping[str, Any]
    lively: Flags

    def sections(self) -> list[Section]:
        return sections_of(self.rows, SECTION_CELLS // self.model.count, 32)

    def __call__(
        self, section: Section, reading: Floats, time: NDArray[Any], duration: Floats
    ) -> Report:
        model = self.model
        validate_block(reading, time, model.plant["sensor"].to_numpy())
        evidence = Evidence(model, np.ascontiguousarray(reading))
        if evidence.contradictory.any():
            row = int(evidence.contradictory.argmax())
            raise InputError(model.contradiction(reading[row], time[row], self.campaign_attrs))
        number = np.arange(section.first, section.last)
        own = (section.start <= number) & (number < section.stop)
        tested = np.count_nonzero(~np.isnan(evidence.z)[own], axis=0)

        baseline, motion = Baseline(evidence), Motion.of(evidence.given)
        priors = Priors.of(model, baseline.typical, baseline.tests.size_sd[0])
        share = (section.stop - section.start) / self.rows
        rows, alpha = (evidence.rows, self.alpha * share) if self.pool else (1, self.alpha)
        search = Search(evidence, Windows.of(rows, alpha, priors), baseline)
        culprits = np.zeros(0, np.int64)
        if rows > 1:
            evidence.set_aside(frozen_runs(evidence, motion, self.lively))
            culprits = _over_time(search)
        else:
            search.row_by_row()

        events = evidence.pieces
        step = max(1, self.rows // min(_SAMPLE_ROWS, max(64, _SAMPLE_CELLS // model.count)))
        sampled = own & (number % step == 0)
        lasting = np.r_[(events["stop"] - events["start"] > SPIKE_ROWS) | (rows == 1), False]
        sample = evidence.given[sampled], lasting[evidence.owner[sampled]]
        context = section.first, own, duration, self.pool
        findings = describe(search, np.arange(events.size), *context)
        if culprits.size:
            real, offsets = attribute_offsets(search, events, culprits)
            findings = [findings[one] for one in real] + describe(search, offsets, *context)
        limit = search.windows.limit_at(np.arange(model.count), np.array(1))
        detectable = np.sqrt(limit) * baseline.tests.size_sd[0]
        findings = [one for one in findings if one.runs]
        if model.periods.has_tanks:  # the row after a gauge's spike has nothing left to explain
            findings = [x for x in findings if x.frozen or x.totals.tested or x.totals.rows > 1]
        return Report(findings, tested, detectable, *sample, motion, search.settled)


def _over_time(search: Search) -> Integers:
    """Find and shape the events. Returns the hypotheses that explain the baseline, if any."""
    evidence, baseline, limit = search.evidence, search.baseline, search.windows.limit[0]
    search.over_time()
    culprits = np.zeros(0, np.int64)
    if baseline.active:
        everything, rows = np.arange(evidence.model.count), np.array(evidence.rows)
        cost = search.windows.limit_at(everything, rows) * search.noise.inflation(everything, rows)
        if not (culprits := baseline.culprits(cost)).size:
            baseline.abandon()
            search.over_time()
    if give_to_the_gauge_that_jumped(evidence):
        search.prune()
    evidence.set_aside(joined(evidence))
    evidence.set_aside(split_at_changes(evidence, limit))
    evidence.set_aside(with_onsets(evidence, search.piece_inflation()))
    evidence.set_aside(np.r_[evidence.pieces, excursions(evidence, limit)])
    return culprits
