"""The answers on the report's first screen: whether to trust the data, and the key results."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtrc, chdtri

from meterwise.pipeline.findings.balances import balances_of, label_of, not_tested
from meterwise.pipeline.findings.episodes import episodes_of
from meterwise.pipeline.findings.periods import WHOLE, latest_whole, period_names
from meterwise.pipeline.findings.summary import Summary
from meterwise.pipeline.findings.wording import LEVEL, Finding, counted, figure, share
from meterwise.schemas.dataset import column
from meterwise.schemas.errors import listing
from meterwise.schemas.models.campaign import describe_time
from meterwise.stages.reconciliation.comparison import key_shares

_MOST_RESULTS = 8
"""So many key results fit on the first screen."""

_MOST_OF_A_KIND = 4
"""A plant that names none shows so many feeds, products, known losses and derived quantities."""

_LAST_ROWS = 500
"""The key results are those of the latest of so many rows in which most of them are known."""


class Answer(NamedTuple):
    """A question, its answer in a word or two, and the reason for it."""

    question: str
    word: str
    reason: str
    tone: Literal["good", "bad", "open"]


class KeyResult(NamedTuple):
    """`limited_by` names the instrument that causes most of its uncertainty, if that is known."""

    name: str
    value: float
    sd: float
    unit: str
    when: str
    limited_by: str = ""
    way: str = ""

    @property
    def label(self) -> str:
        """Its name, and whether it enters or leaves the plant."""
        return f"{self.name} ({self.way})" if self.way else self.name


def is_often(failed: np.ndarray | int, tested: np.ndarray | int) -> np.ndarray:
    """Whether a test fails too often. Noise is never quite as stated, so 5 % has some slack."""
    beyond_chance = bdtrc(np.maximum(failed - 1, 0), tested, LEVEL) < 0.01
    return np.asarray((failed > 2 * LEVEL * tested) & beyond_chance)


def main_answer(summary: Summary) -> Answer | None:
    """Whether a plant's data can be trusted, or whether a structure has changed."""
    if "monitor" in summary.results:
        first, *rest = summary.lines["monitor"]
        assert isinstance(first, Finding)
        question = "Has the structure changed?"
        signs = [line for line in rest[:2] if isinstance(line, str)]
        if not first.urgent:
            return Answer(question, "No sign of it.", " ".join([first.text, *signs]), "good")
        signs += [
            line.text for line in rest if isinstance(line, Finding) and "range" in line.causes
        ]
        return Answer(question, "Yes.", " ".join(signs), "bad")
    question = "Can the data be trusted?"
    by_rows = None
    if stage := summary.estimating:
        by_rows = Answer(question, *_by_the_global_test(summary.results[stage]))
    if "account" in summary.results:
        return _with_the_books(question, by_rows, balances_of(summary.results["account"].compute()))
    if by_rows:
        return by_rows
    if (bounds := summary.results.get("intervals")) is not None:
        broken, rows = int((~bounds["consistent"]).sum()), counted(bounds.sizes["time"], "row")
        reason = f"The readings are proved to break their bounds in {broken:,} of {rows}."
        return Answer(
            question, "Only in part." if broken else "Yes.", reason, "bad" if broken else "good"
        )
    return None


def _with_the_books(question: str, by_rows: Answer | None, balances: pd.DataFrame) -> Answer:
    """The answer that the rows give, if any, with what the account's balances add to it."""
    failing = balances[balances["fails"]].sort_values(["kind", "p_value"])
    failing = failing[(failing["kind"] != "area") | ("node" not in set(failing["kind"]))]
    if not failing.empty:
        names = dict.fromkeys(map(label_of, failing.itertuples()))
        reason = f"These balances miss by more than the meters' uncertainty: {listing(names, 4)}."
        answer = Answer(question, "Only in part.", reason, "bad")
    elif balances["p_value"][~balances["is_expected"]].count():
        reason = "The totals close within the meters' uncertainty wherever they can be tested."
        answer = Answer(question, "Yes.", reason, "good")
    else:
        answer = Answer(question, "Unknown.", "No balance of the totals can be tested.", "open")
    reasons = [answer.reason, not_tested(balances)]
    if by_rows and by_rows.word != "Unknown.":
        reasons.insert(int(answer.tone == "bad" and by_rows.tone != "bad"), by_rows.reason)
        if answer.tone != "bad" or by_rows.tone == "bad":
            answer = by_rows
    return answer._replace(reason=" ".join(filter(None, reasons)))


def _by_the_global_test(result: xr.Dataset) -> tuple[str, str, Literal["good", "bad", "open"]]:
    p_value = result["p_value"].to_numpy()
    tested, failed = int((~np.isnan(p_value)).sum()), int((p_value < LEVEL).sum())
    if not tested:
        return "Unknown.", "No balance checks any reading.", "open"
    fails = bool(is_often(failed, tested)) or failed == tested
    test = f"The readings fail the test of the balances in {share(failed, tested)} of the rows"
    if tested == 1:
        row = result[["chi2", "dof"]].isel(time=int(np.nanargmax(p_value))).compute()
        test = (
            f"The readings {'fail' if failed else 'pass'} the test of the balances: it is "
            f"{figure(float(row['chi2']))}, and its limit is "
            f"{figure(float(chdtri(int(row['dof']), LEVEL)))}"
        )
    chance = "." if tested == 1 else ". Sound meters fail in 5 %."
    if "clean_p_value" not in result:
        return ("No.", test + chance, "bad") if fails else ("Yes.", test + chance, "good")
    clean = int((result["clean_p_value"] < LEVEL).sum())
    episodes = episodes_of(result)
    if not (named := list(dict.fromkeys(episodes["accused"][episodes["status"] != "known"]))):
        if fails:
            reason = (
                f"No new fault is found, but the stated uncertainties are too small. {test}{chance}"
            )
            return "Mostly.", reason, "open"
        return "Yes.", f"No new fault is found. {test}{chance}", "good"
    if tested > 1 and clean < failed:
        test += f", and in {share(clean, tested)} once they are corrected"
    return "Only in part.", f"At fault, or suspect: {listing(named, 4)}. {test}{chance}", "bad"


def key_results(summary: Summary) -> list[KeyResult]:
    """The loss, and the results that the plant names; or else its largest feeds and products."""
    found, plant = list[KeyResult](), summary.model
    if (account := summary.results.get("account")) is not None:
        found += _losses(account)
    if plant is not None and "sensor" in plant.dims:
        if account is not None:
            last = latest_whole(account)
            period, when = account.isel(period=last), period_names(account)[last]
            for name in _chosen(plant, period["total"]):
                own = period.sel(variable=name)
                late = own.get("adjustment", 0.0) * own["is_total"]
                total, sd = float(own["total"] + late), float(own["total_sd"])
                found.append(KeyResult(name, total, sd, own["unit"].item(), when))
        elif stage := summary.estimating:
            found += _estimates(plant, summary, stage)
        ways = _ways(plant)
        found = [result._replace(way=ways.get(result.name, "")) for result in found]
    if (modes := summary.results.get("modes")) is not None:
        spread = modes.get("frequency_sd", np.nan * modes["frequency"]).to_numpy()
        found += [
            KeyResult(
                f"mode {at + 1}" + ", when healthy" * ("monitor" in summary.results),
                frequency,
                spread[at],
                "Hz",
                "",
            )
            for at, frequency in enumerate(modes["frequency"].to_numpy()[:6])
        ]
    return found[:_MOST_RESULTS]


def _losses(account: xr.Dataset) -> Iterator[KeyResult]:
    """The loss of the latest whole period, and that of any period which has begun since."""
    names = period_names(account)
    known = np.flatnonzero(account["loss"].notnull())
    if account.get("node_loses", np.False_).any():  # the statement has those, node by node
        return
    for place in known[known >= latest_whole(account)].tolist() or known[-1:]:
        period = account.isel(period=place)
        loss, share = float(period["loss"]), float(period["loss_share"])
        is_real = period["loss_p_value"] < account.attrs["alpha"]
        verdict = " (real)" if is_real else " (may be meter error)"
        yield KeyResult(
            ("loss" if loss >= 0 else "gain") + verdict,
            abs(loss),
            float(period["loss_sd"]),
            account["loss_unit"].item(),
            names[place] + f", {100 * share:.0f} % of the time" * (share < WHOLE),
            _largest_share(period["loss_variance_share"]),
        )


def _largest_share(shares: xr.DataArray) -> str:
    if not (shares > 0).any():
        return ""
    by_sensor = shares.to_series()
    return f"{by_sensor.idxmax()} ({100 * by_sensor.max():.0f} %)"


def _chosen(plant: xr.Dataset, values: xr.DataArray) -> list[str]:
    """A plant's key results. If it names none: what it derives, and its largest outer flows."""
    size = np.abs(values.to_series().reindex(names := column(plant, "variable")).to_numpy())
    if (is_key := column(plant, "is_key")).any():
        return [name for name in names[is_key].tolist() if name in values["variable"].values]
    largest_first = [place for place in np.argsort(-size, kind="stable") if size[place] >= 0]
    ways = _ways(plant)
    way = np.array([ways.get(name, "") for name in names.tolist()])
    kinds = [column(plant, "is_lost"), column(plant, "is_derived"), way == "in", way == "out"]
    if not any(is_kind[largest_first].any() for is_kind in kinds):
        kinds = [np.ones(names.size, np.bool_)]
    chosen = []
    for is_kind in kinds:
        chosen += [str(names[place]) for place in largest_first if is_kind[place]][:_MOST_OF_A_KIND]
    return chosen


def _ways(plant: xr.Dataset) -> dict[str, str]:
    """The streams that come "in" to the plant or go "out" of it, apart from known losses."""
    ways = {}
    columns = (
        column(plant, name).tolist() for name in ("variable", "from_node", "to_node", "is_lost")
    )
    for name, tail, head, is_lost in zip(*columns, strict=True):
        if bool(tail) != bool(head) and not is_lost:
            ways[name] = "in" if head else "out"
    return ways


def _estimates(plant: xr.Dataset, summary: Summary, stage: str) -> Iterator[KeyResult]:
    result = summary.results[stage]
    first = max(0, result.sizes["time"] - _LAST_ROWS)
    latest = result[["estimate", "sd"]].isel(time=slice(first, None)).compute()
    shares: dict[int, xr.DataArray | None] = {}
    names = _chosen(plant, latest["estimate"].max("time"))[:_MOST_RESULTS]
    known = latest["estimate"].sel(variable=names).count("variable").to_numpy()
    shared_row = int(np.flatnonzero(known == known.max(initial=0)).max(initial=-1))
    for name in names:
        own = latest.sel(variable=name)
        row = shared_row
        if column(plant, "is_key").any():  # each is wanted for itself, and as late as it is known
            row = int(np.flatnonzero(own["estimate"].notnull()).max(initial=-1))
        limited_by = ""
        if row >= 0 and "key" in result.coords:
            if row not in shares:
                shares[row] = _shares(plant, summary, stage, first + row)
            if (found := shares[row]) is not None and name in found["key"].values:
                limited_by = _largest_share(found.sel(key=name))
        elif (precision := summary.results.get("precision")) and name in precision["variable"]:
            limited_by = _largest_share(precision["share"].sel(variable=name).compute())
        when = describe_time(own["time"].to_numpy()[row], result.attrs.get("timezone"))
        value, sd = own["estimate"].item(row), own["sd"].item(row)
        yield KeyResult(name, value, sd, own["unit"].item(), when, limited_by)


def _shares(plant: xr.Dataset, summary: Summary, stage: str, row: int) -> xr.DataArray | None:
    """Each sensor's share of each key result's variance: as stored, or else computed for a row."""
    for result in summary.results.values():
        if "key_share" in result and result.sizes["time"] == summary.results[stage].sizes["time"]:
            return result["key_share"].isel(time=row).compute()
    if summary.campaign is None or not summary.has_own_inputs(stage) or plant.sizes["tank"]:
        return None
    return key_shares(plant, summary.campaign, summary.results[stage], row)


def news(summary: Summary) -> list[str]:
    """What an update found new. Without one: which faults still go on, and which have ended."""
    if "news" in summary.lines:
        lines = summary.lines["news"]
        return [line.text if isinstance(line, Finding) else line for line in lines]
    if (result := summary.results.get("isolate")) is None or not result.sizes["episode"]:
        return []
    episodes, zone = episodes_of(result), result.attrs.get("timezone")
    episodes = episodes.assign(
        ends=[describe_time(end, zone) for end in episodes["end"].to_numpy()]
    )
    going = episodes[episodes["goes_on"]].drop_duplicates("accused")
    ended = episodes[~episodes["accused"].isin(going["accused"])]
    ended = ended.sort_values("end", ascending=False).drop_duplicates("accused")
    still = listing((f"{own.target} ({own.kind})" for own in going.itertuples()), 4)
    lines = [
        f"Still going on in the last row: {still}."
        if still
        else "No fault is going on in the last row."
    ]
    if over := listing(
        (f"{own.target} ({own.kind}, until {own.ends})" for own in ended.itertuples()), 2
    ):
        lines.append(f"The latest to end: {over}.")
    return lines
