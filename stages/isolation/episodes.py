"""From occurrences to episodes: a short, ranked list of things to fix."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import log_ndtr

from meterwise.schemas.dataset import texts
from meterwise.schemas.lists import padded
from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.estimation.blame import Blame
from meterwise.stages.estimation.evidence import Tie
from meterwise.stages.estimation.hypotheses import Hypotheses
from meterwise.stages.isolation.constants import (
    BRIEF_SPELL,
    FEWEST_OF_A_HABIT,
    SPIKE_ROWS,
    STRAY_SHARE,
    THROUGHOUT,
)
from meterwise.stages.isolation.explanation import LEAK
from meterwise.stages.isolation.kinds import KINDS
from meterwise.stages.isolation.wiring import as_line
from meterwise.stages.model.hold_up import row_seconds

_HOURS = {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "hr": 1.0, "d": 24.0, "day": 24.0}
_UNEVEN = 2.0
"""The spells of one habit, such as a daily wash, differ in length by less than this factor."""

_SWELL = 3.0
"""Within an event, an error of up to so many times its usual size is no event of its own."""

_SIZED_BY_ERROR = ("step", "drift", "leak")

_ALIKE, _BY_CHANCE = 1.5, 3.0
"""Two errors are of one size within this factor, and so many sd of their difference."""

_GROWTH = 2.25
"""An error that is so many times larger at one end of its episode has drifted."""

_BRIEF_PAUSE = 0.1
"""Runs are unbroken if the pauses between them are under this share of their length."""


def with_episodes(occurrences: pd.DataFrame, rows: int, pool: bool) -> pd.DataFrame:
    """The occurrences in order of time, each with a label that is the same within an episode."""
    table = occurrences[~_is_a_swell(occurrences, rows)]
    table = table.sort_values(["start", "target"], ignore_index=True)
    ties = table["tie"].tolist()
    table["partner"] = [tie.partner if tie else "" for tie in ties]
    table["is_listed"] = np.array([not tie or bool(tie.name) for tie in ties], np.bool_)
    label = np.arange(len(table))
    if pool:
        is_brief = (table["kind"] == "spike") | (
            (table["fault"] < 0) & (table["stop"] == table["start"] + 1)
        )
        is_brief &= table["kind"] != "jump"
        # All the spikes of one target are one habit, and so one episode.
        for places in table[is_brief].groupby(["target", "group"]).groups.values():
            label[places] = places[0]
        for target, own in table[~is_brief & (table["kind"] != "jump")].groupby("target"):
            label[own.index] = _labels(own, rows)
            # A stray row at the edge of a lasting fault is part of it.
            for at, row in table["start"][is_brief & (table["target"] == target)].items():
                gap = np.maximum(own["start"] - row, row + 1 - own["stop"])
                if ((gap > 0) & (gap <= SPIKE_ROWS)).any():
                    label[np.array(at)] = label[np.array(gap[gap > 0].idxmin())]
    return table.assign(episode=label)


def _is_a_swell(runs: pd.DataFrame, rows: int) -> Flags:
    """Mark each run that lies within a longer one of its target, and is much like it.

    The longer one's figures take in all the faults of its rows.
    """
    is_swell = np.zeros(len(runs), np.bool_)
    length = (runs["stop"] - runs["start"]).to_numpy()
    is_tied = runs["tie"].notna().to_numpy()
    is_plain = _has(runs, "is_formless") | runs["kind"].isin(["leak", "spike"]) | is_tied
    is_plain &= length < (1 - THROUGHOUT) * rows
    places = np.flatnonzero(is_plain)
    for own in runs.iloc[places].groupby("target").indices.values():
        start, stop, rms = runs[["start", "stop", "rms"]].to_numpy(float)[places[own]].T
        is_within = (start[:, None] >= start) & (stop[:, None] <= stop)
        is_within &= (length[places[own], None] < stop - start) & (rms[:, None] < _SWELL * rms)
        is_swell[places[own]] = is_within.any(axis=1)
    return is_swell & ~is_tied


def _labels(runs: pd.DataFrame, rows: int) -> list[int]:
    """Each of one target's runs joins the episode of the latest run that is the same fault."""
    # A few long and uneven spells that no balance can pin on one meter may each have another cause.
    # Runs that follow on from each other are one spell.
    spell = (~(runs["start"] <= runs["stop"].cummax().shift())).cumsum()
    length = runs["stop"].groupby(spell).max() - runs["start"].groupby(spell).min()
    long = length[length > BRIEF_SPELL]
    are_few = spell.isin(long.index) & (long.size < FEWEST_OF_A_HABIT)
    are_few &= length.median() > BRIEF_SPELL
    are_uneven = runs["is_irregular"] | (long.max() > _UNEVEN * long.min())
    runs = runs.assign(is_separate=are_few & are_uneven & (runs["group"].map(len) > 1))
    records, labels = list(runs.itertuples()), runs.index.tolist()
    for at, run in enumerate(records):
        seen: set[int] = set()
        for earlier in range(at - 1, -1, -1):
            if labels[earlier] not in seen and _is_same_fault(records[earlier], run, rows):
                labels[at] = labels[earlier]
                break
            seen.add(labels[earlier])
    return labels


def _is_same_fault(before: Any, after: Any, rows: int) -> bool:
    """Whether two runs of one target, in order of time, have one cause."""
    if "standing offset" in (before.kind, after.kind) or before.stop - before.start == rows:
        return False
    lengths = before.stop - before.start, after.stop - after.start
    # Runs that were fitted as one fault need less to be joined than two that only lie close.
    length = sum(lengths) if before.fault == after.fault >= 0 else min(lengths)
    adjoins = -SPIKE_ROWS <= after.start - before.stop <= max(SPIKE_ROWS, _BRIEF_PAUSE * length)
    if adjoins and before.tie is None and after.tie is None:
        kinds = before.kind, after.kind
        is_formless = all(KINDS[kind].is_formless or kind == "leak" for kind in kinds)
        if is_formless and (before.is_irregular or after.is_irregular):
            return True
        if set(kinds) <= set(_SIZED_BY_ERROR):
            noise = np.hypot(before.error_sd, after.error_sd)
            return _alike(before.last_error, after.first_error, noise)
    if before.kind != after.kind or before.kind == "drift" or before.partner != after.partner:
        return False
    if before.is_separate or after.is_separate:
        return bool(adjoins)
    if before.fault == after.fault:
        return True
    if before.kind in _SIZED_BY_ERROR:
        return _alike(before.error, after.error, np.hypot(before.error_sd, after.error_sd))
    if KINDS[before.kind].size in ("ratio", "lag"):
        sound = float(KINDS[before.kind].size == "ratio")
        return _alike(
            before.size - sound, after.size - sound, np.hypot(before.size_sd, after.size_sd)
        )
    return True


def _alike(size: float, other: float, noise: float) -> bool:
    """Whether two errors have one sign and about one size, given the sd of their difference."""
    small, large = sorted((abs(size), abs(other)))
    return bool(np.sign(size) == np.sign(other) and large <= _ALIKE * small + _BY_CHANCE * noise)


def episodes_of(table: pd.DataFrame, rows: int, pool: bool) -> pd.DataFrame:
    """One row for each label. Mistakes in the plant file come first, then dated events, and then
    whatever else holds throughout.
    """
    label = table["episode"]
    weight = table["sized"] / table.groupby(label)["sized"].transform("sum")
    scale = table.groupby(label)["rms"].transform("max").clip(lower=1e-300)
    sums = pd.DataFrame(
        {
            **table[["rows", "accumulated", "importance", "evidence"]],
            "covered": table["stop"] - table["start"],
            "error": table["error"] * weight,
            "variance": (table["error_sd"] * weight) ** 2,
            "square": (table["rms"] / scale) ** 2 * weight,
            # A run that takes up where the last one stopped was only cut by a section's border.
            "occurrences": table["start"] != table.groupby(label)["stop"].shift(),
        }
    )
    sums, by_label = sums.groupby(label).sum(min_count=1), table.groupby(label)
    lead = table.loc[by_label["evidence"].idxmax()].set_index("episode")
    episodes = lead.assign(
        **sums,
        start=by_label["start"].min(),
        stop=by_label["stop"].max(),
        error_sd=np.sqrt(sums["variance"]),
        rms=np.sqrt(sums["square"]) * scale.groupby(label).max(),
        first_error=by_label["first_error"].first(),
        last_error=by_label["last_error"].last(),
    )
    span, ends = episodes["stop"] - episodes["start"], episodes[["first_error", "last_error"]]
    is_whole = episodes["covered"] >= (1 - _BRIEF_PAUSE) * span
    # A long campaign is searched by sections, each of which sees a slow drift as a step.
    grows = is_whole & (ends.abs().max(axis=1) > _GROWTH * ends.abs().min(axis=1))
    grows &= (
        (by_label["kind"].transform(lambda kinds: kinds != "spike").groupby(label).all())
        if len(table)
        else True
    )
    episodes.loc[grows & (episodes["kind"] == "step") & ~episodes["is_irregular"], "kind"] = "drift"
    episodes.loc[(episodes["kind"] == "spike") & is_whole & (span > SPIKE_ROWS), "kind"] = "step"
    follows_line = (episodes["kind"] == "drift") | ((episodes["kind"] == "leak") & grows)
    # Many small spikes do not add up to one large event.
    weight = episodes["importance"].where(episodes["kind"] != "spike", by_label["importance"].max())
    margin = np.maximum(episodes["start"], rows - episodes["stop"])
    episodes = episodes.assign(
        final_error=episodes["last_error"].where(follows_line, episodes["error"]),
        throughout=pool
        & (rows > SPIKE_ROWS)
        & (margin <= THROUGHOUT * rows)
        & (2 * episodes["covered"] > rows),
        # Rounding keeps the order of episodes that are equal but for their last digits.
        weight=[-float(f"{importance:.9g}") for importance in weight],
    )
    # A meter that is always off by the same amount or ratio is a good meter once it is corrected.
    is_constant = episodes["covered"] >= (1 - STRAY_SHARE) * rows
    episodes["set_aside"] = ~(is_constant & _has(episodes, "is_corrected"))
    # Until the plant file is right, nothing else can be trusted.
    is_mistake = episodes["throughout"] & (_has(episodes, "is_a_mistake"))
    episodes["rank"] = np.select([is_mistake, episodes["throughout"]], [0, 2], 1)
    return episodes.sort_values(["rank", "weight", "start", "target"])


def _has(episodes: pd.DataFrame, trait: str, value: object = True) -> Flags:
    """Mark the episodes whose kind has some trait."""
    return np.array([getattr(KINDS[kind], trait) == value for kind in episodes["kind"]], np.bool_)


def blame_of(model: Hypotheses, occurrences: pd.DataFrame, episodes: pd.DataFrame) -> Blame:
    """What the estimates need of the occurrences, which bear the labels of their episodes."""
    runs = occurrences.assign(
        is_aside=episodes["set_aside"][occurrences["episode"]].to_numpy(),
        # A stock's only gauge is off for good once it has jumped, which no row's share can mend.
        is_shared=(occurrences["group"].map(len) > 1) & ~model.sole_gauge[occurrences["target"]],
    ).explode(["group", "weights", "ratios"])
    return Blame(
        *runs[["group", "target", "start", "stop"]].to_numpy(np.int64).T,
        *runs[["weights", "ratios", "error"]].to_numpy(np.float64).T,
        *runs[["is_aside", "is_shared"]].to_numpy(np.bool_).T,
    )


def standing_gains(model: Hypotheses, episodes: pd.DataFrame) -> Floats:
    """The ratio by which each sensor is off throughout."""
    corrected = episodes[~episodes["set_aside"] & _has(episodes, "size", "ratio")]
    gain = np.ones(model.sensors)
    gain[corrected["target"]] = corrected["size"]
    return gain


def episode_table(
    model: Hypotheses, episodes: pd.DataFrame, time: NDArray[Any], alpha: float
) -> dict[str, Any]:
    """The result's variables along `episode`."""
    variables, target = texts(model.plant["variable"]), episodes["target"].to_numpy()
    names = np.array([*model.names, ""], object)
    labels = names.copy()
    labels[model.sensors : -1] = LEAK + labels[model.sensors : -1]
    units = model.units
    totalled = [_totalled(unit, time.dtype.kind == "M") for unit in units]
    ends = np.sort(time[np.column_stack([episodes["start"], episodes["stop"] - 1])], axis=1)
    significance = np.sqrt(episodes["evidence"].to_numpy())
    # The penalty is the test that has the chance alpha, so the p-value is scaled from there.
    chance = log_ndtr(-significance) - log_ndtr(-np.sqrt(episodes["penalty"].to_numpy()))

    kind, minutes = episodes["kind"], row_seconds(time) / 60
    row_unit, row_length = ("rows", 1.0) if np.isnan(minutes) else ("min", minutes)
    kinds = [_has(episodes, "size", size) for size in ("ratio", "lag", "rms")]
    own, own_sd = episodes["size"], episodes["size_sd"]
    size = np.select(kinds, [own, own * row_length, episodes["rms"]], episodes["error"])
    rms_sd = episodes["rms"] / np.sqrt(2 * episodes["rows"])
    alternatives = [
        list(dict.fromkeys([*(labels[other] for other in group if other != named), *_rivals(tie)]))
        for group, named, tie in zip(episodes["group"], target, episodes["tie"], strict=True)
    ]
    separating = [[variables[at] for at in places] for places in episodes["separating"]]
    columns: dict[str, Any] = {
        **{
            name: episodes[name].to_numpy()
            for name in ("throughout", "rows", "rms", "importance", "set_aside", "confidence")
        },
        "target": [
            tie.name if tie else names[own]
            for tie, own in zip(episodes["tie"], target, strict=True)
        ],
        "kind": kind.to_numpy(),
        "start": ends[:, 0],
        "end": ends[:, 1],
        "occurrences": episodes["occurrences"].to_numpy(np.int64),
        "size": size,
        "size_sd": np.select(kinds, [own_sd, own_sd * row_length, rms_sd], episodes["error_sd"]),
        "final_size": np.where(np.any(kinds, axis=0), size, episodes["final_error"]),
        "unit": np.select(kinds[:2], ["ratio", row_unit], units[target]),
        "mean_error": episodes["error"].to_numpy(),
        "error_unit": units[target],
        "accumulated": [
            amount * totalled[at][1]
            for amount, at in zip(episodes["accumulated"], target, strict=True)
        ],
        "accumulated_unit": [totalled[at][0] for at in target],
        "significance": significance,
        "p_value": np.exp(np.minimum(np.log(alpha) + chance, 0.0)),
        "ambiguous": [bool(others) for others in alternatives],
        "tag": np.full(len(episodes), "", object),
        "tie_break": episodes["tie_break"].to_numpy(),
        "runner_up": labels[episodes["runner_up"]],
        "partner": episodes["partner"].to_numpy(object),
        "weight": [
            weights[group.index(named)]
            for weights, group, named in zip(
                episodes["weights"], episodes["group"], target, strict=True
            )
        ],
    }
    columns["edit"] = _edits(model.plant, pd.DataFrame(columns).assign(tested=names[target]))
    return {
        "episode": np.arange(1, len(episodes) + 1),
        **{f"episode_{name}": values for name, values in columns.items()},
        "alternative": padded(alternatives),
        "separating_variable": padded(separating),
        "is_metered": np.isin(np.arange(len(variables)), model.measures),
    }


def _rivals(tie: Tie | None) -> tuple[str, ...]:
    return tie.rivals if tie else ()


def _edits(plant: xr.Dataset, episodes: pd.DataFrame) -> list[str]:
    """For each episode, the entry of the plant file that would mend it, as one line of YAML."""
    lines = []
    for episode in episodes.itertuples():
        edit = KINDS[str(episode.kind)].edit(plant, episode)
        lines.append(as_line(edit) if edit else "")
    return lines


def occurrence_table(
    occurrences: pd.DataFrame, episodes: pd.DataFrame, time: NDArray[Any]
) -> dict[str, Any]:
    """The result's variables along `occurrence`."""
    table = occurrences.assign(
        episode=episodes.index.get_indexer(pd.Index(occurrences["episode"])) + 1
    )
    table = table[table["episode"] > 0].sort_values(["episode", "start"])
    run = (table["start"] != table.groupby("episode")["stop"].shift()).cumsum()
    runs = table.groupby(run).agg({"episode": "first", "start": "min", "stop": "max"})
    ends = np.sort(time[np.column_stack([runs["start"], runs["stop"] - 1])], axis=1)
    return {
        "occurrence_episode": runs["episode"].to_numpy(np.int64),
        "occurrence_start": ends[:, 0],
        "occurrence_end": ends[:, 1],
    }


def _totalled(unit: str, dated: bool) -> tuple[str, float]:
    """The unit of a rate summed over hours, or over rows; and the factor that brings it there."""
    quantity, _, period = unit.rpartition("/")
    if dated and quantity and period in _HOURS:
        return quantity, 1 / _HOURS[period]
    return f"{unit or 'reading'} x {'h' if dated else 'rows'}", 1.0
