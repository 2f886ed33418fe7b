"""The work of an update, which builds on the results that the folder holds."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import Any

import xarray as xr

from meterwise.datasets.campaigns.reader import reading_settings
from meterwise.datasets.results.folder import content_of, open_result, store_path
from meterwise.datasets.results.splicing import store_spliced
from meterwise.datasets.results.transaction import PRIVATE
from meterwise.pipeline.jobs.unused_tags import with_unused_tags
from meterwise.pipeline.running import record
from meterwise.pipeline.running.versions import versions
from meterwise.pipeline.running.work import Work
from meterwise.pipeline.stage_table import STAGES
from meterwise.pipeline.updating import episodes, news
from meterwise.pipeline.updating.readings import first_change, latest_rows, reaches_over_rows
from meterwise.schemas.dataset import column, notes_of
from meterwise.schemas.models.campaign import CELLS_PER_BLOCK, describe_time
from meterwise.stages.isolation.closing_tags import open_nodes
from meterwise.stages.isolation.isolate import resumed
from meterwise.stages.isolation.progress import Progress
from meterwise.stages.model.hold_up import states_hold_up

WHOLE_CELLS = CELLS_PER_BLOCK
"""A campaign of up to so many readings is read whole, which takes about a second."""

_MOST_CELLS = 8 * CELLS_PER_BLOCK
"""New rows are held in memory, so with more readings than this a stage is run whole."""

CONTEXT_ROWS = 6144
"""Where a standard's rows depend on each other, so many before the first change are taken along.
The results of the last quarter of them are replaced.
"""


class Update(Work):
    """Like a run, but it keeps the rows that the new readings cannot change."""

    _old: xr.Dataset | None = None
    _unchanged = _last_id = _diagnosis_kept = 0
    _episode_news: Mapping[str, Any] = MappingProxyType({})

    def _readings(self) -> xr.Dataset:
        was, settings = (
            self._earlier.get("inputs", {}).get("campaign"),
            reading_settings(self._model, self._job.campaign_options),
        )
        self._was = content_of(was)
        is_same_reading = self._was[:1] == self._content["campaign"][:1]
        if is_same_reading and self._holds("campaign", record.fingerprint(self._was, settings)):
            self._old = open_result(self._out, "campaign")
        if (old := self._old) is None:
            return super()._readings()
        tail = None
        if self._was == self._content["campaign"]:
            self._unchanged = old.sizes["time"]
        elif old["reading"].size > WHOLE_CELLS:
            tail = latest_rows(self._job, self._model, old, was, self._inputs["campaign"])
        if tail is None or tail.rows["reading"].size > _MOST_CELLS:
            campaign = super()._readings()
        else:
            self._is_due("campaign", record.fingerprint(self._content["campaign"], settings))
            self._splice("campaign", old, *tail)
            campaign = open_result(self._scratch, "campaign")
        self._unchanged = first_change(old, campaign, tail.kept if tail else self._unchanged)
        return campaign

    def _holds(self, name: str, key: str) -> bool:
        return not self._force and self._earlier["stores"].get(name) == key

    def _builds_on(self, name: str) -> bool:
        """Whether a stage's stored result is that of this model and these options."""
        return self._old is not None and self._holds(name, self._fingerprint(name, self._was))

    def _is_due(self, name: str, key: str) -> bool:
        # Even with no new reading, what was new the last time is no longer so.
        return super()._is_due(name, key) or name == self._job.diagnosis

    def _holds_the_same_isolate(self) -> bool:
        return False  # its episodes are followed from update to update under one name

    def _splice(self, name: str, old: xr.Dataset, kept: int, tail: xr.Dataset) -> None:
        paths = store_path(self._out, name), store_path(self._scratch, name)
        store_spliced(old, paths[0], kept, tail.assign_attrs(run=self._mark), paths[1])

    def _task(self, name: str, given: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
        if name == self._job.diagnosis:
            return self._isolate(options)
        if name not in ("reconcile", "intervals") or not self._builds_on(name):
            return super()._task(name, given, options)
        if self._job.diagnosis_options(name) is not None:
            return self._from_diagnosis(name, given, options)
        plant, campaign = given
        is_linked = plant.sizes["tank"] or plant.sizes["ticket"] or states_hold_up(plant).any()
        context = CONTEXT_ROWS if is_linked else 0
        kept = min(self._unchanged - context // 4, campaign.sizes["time"] - 1)
        first = kept - (context - context // 4)
        is_long = campaign["reading"][first:].size > _MOST_CELLS
        is_shared = reaches_over_rows(campaign) or column(plant, "is_parameter").any()
        if first <= context or is_long or is_shared:
            return super()._task(name, given, options)
        old = open_result(self._out, name)
        tail = STAGES[name].run(plant, campaign.isel(time=slice(first, None)), **options)
        if any(size != old.sizes[dim] for dim, size in tail.sizes.items() if dim != "time"):
            return super()._task(name, given, options)
        tail.attrs["notes"] = list(dict.fromkeys(notes_of(old, tail)))
        tail = tail.isel(time=slice(kept - first, None))
        self._splice(name, old, kept, STAGES[name].validated(tail))
        return None

    def _from_diagnosis(self, name: str, given: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
        """Replace the rows of a stage in which the diagnosis has been replaced."""
        kept = self._diagnosis_kept
        if not kept:
            return super()._task(name, given, options)
        plant, *by_row = given
        latest = (dataset.isel(time=slice(kept, None)) for dataset in by_row)
        tail = STAGES[name].run(plant, *latest, **options)
        self._splice(name, open_result(self._out, name), kept, STAGES[name].validated(tail))
        return None

    def _isolate(self, options: Mapping[str, Any]) -> Any:
        """Go on with the last update's search, and give its episodes their old ids."""
        assert self.readings is not None
        time = self.readings["time"].to_numpy()
        name = self._job.diagnosis
        old = self._earlier_episodes(name)
        earlier = self._earlier_progress(old)
        result, progress = resumed(self._model, self.readings, earlier, self._unchanged, **options)
        kept = time.size - result.sizes["time"]
        if kept and old is not None and self._needs_all_rows(old, result):
            earlier = progress.without_estimates()
            result, progress = resumed(self._model, self.readings, earlier, time.size, **options)
            kept = 0
        self._progress_file(self._mark).write_text(progress.to_json(), "utf-8")
        if kept and old is not None:
            result = episodes.with_earlier_tags(old, result)
        else:
            result = with_unused_tags(result, self._job, self._model, self.readings)
        result = STAGES[name].validated(self._followed(old, result, time))
        if not kept:
            return self._store(name, result)
        assert old is not None
        self._splice(name, old, kept, result)
        self._diagnosis_kept = kept
        return None

    def _needs_all_rows(self, old: xr.Dataset, tail: xr.Dataset) -> bool:
        """Whether the tail is too long to splice, or has a new loss that an unused tag may read."""
        assert self.readings is not None
        is_new = episodes.matches(old, tail) < 0
        may_be_read = "unused" in self.readings.attrs and is_new[list(open_nodes(tail))].any()
        return bool(may_be_read or tail["z"].size > _MOST_CELLS)

    def _progress_file(self, run: str) -> Path:
        """It bears its run's mark, so that it is never taken for that of another result."""
        return self._out / PRIVATE / f"search-{run}.json"

    def _earlier_progress(self, old: xr.Dataset | None) -> Progress | None:
        """That of the stored diagnosis. Without it, all the rows are searched again."""
        wanted = self._progress_file(old.attrs.get("run", "") if old is not None else "")
        for path in wanted.parent.glob(self._progress_file("*").name):
            if path != wanted:
                path.unlink()
        if not self._builds_on(self._job.diagnosis):
            return None
        with suppress(OSError, ValueError):
            return Progress.from_json(wanted.read_text("utf-8"))
        return None

    def _earlier_episodes(self, name: str) -> xr.Dataset | None:
        """The stored result of isolate, whatever its model was, if its times can be compared."""
        if not self._earlier["stores"].get(name) or self.readings is None:
            return None
        old = open_result(self._out, name)
        if "scenario" in old.dims or old["time"].dtype.kind != self.readings["time"].dtype.kind:
            return None
        return old.assign(old.drop_dims("time").compute().data_vars)

    def _followed(self, old: xr.Dataset | None, result: xr.Dataset, time: Any) -> xr.Dataset:
        last_id = self._earlier.get("last_episode_id", 0)
        if old is not None:
            last_id = max(last_id, int(column(old, "episode_id").max(initial=0)))
            result = episodes.with_history(old, result, time, last_id)
        self._last_id = max(last_id, int(column(result, "episode_id").max(initial=0)))
        if "isolate" in self._job.stages:  # a job raises the alarms that it has asked for
            self._episode_news = news.episode_news(old, result)
        return result

    def record(self) -> dict[str, Any]:
        """The record, with what is new."""
        assert self.readings is not None
        time = self.readings["time"].to_numpy()
        zone = self.readings.attrs.get("timezone")
        held = 0 if self._old is None else self._old.sizes["time"]
        fetched = self._job.fetched
        earlier = self._earlier.get("news", {})
        is_corrected = self._unchanged < min(held, time.size)
        due = news.readings_due(self._job, self.readings, has_new_rows=time.size > held)
        found: dict[str, Any] = {
            "last_reading": describe_time(time[-1], zone),
            "new_rows": time.size - held,
            "corrected_from": describe_time(time[self._unchanged], zone) if is_corrected else None,
            "asked_from": f"{fetched.asked_from:%Y-%m-%d %H:%M}" if fetched else None,
            "source": fetched.notes if fetched else [],
            "full_run": self._why_in_full(),
            "silent": news.silent_tags(self.readings, earlier, due, time.size - held),
            **self._episode_news,
        }
        has_stopped = any(own["is_new"] for own in found["silent"])
        has_left_out = bool(fetched and fetched.has_left_out)
        found["alarm"] = bool(found.get("new")) or has_stopped or has_left_out
        return super().record() | {"news": found, "last_episode_id": self._last_id}

    def _why_in_full(self) -> str | None:
        reading = [name for name in self._job.stages if STAGES[name].campaign != "unused"]
        if all(map(self._builds_on, reading)):
            return None
        reasons = {
            "there were no earlier results": not self._earlier["stages"],
            "--force was given": self._force,
            "the earlier results come from other versions": self._earlier.get("versions")
            != versions(),
            "the model has changed": content_of(self._earlier.get("inputs", {}).get("model"))
            != self._content["model"],
            "the options have changed, or a stored result was missing or damaged": True,
        }
        return next(reason for reason, holds in reasons.items() if holds)
