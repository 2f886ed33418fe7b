"""Opening a job's inputs, and gathering everything that is wrong with them into one report."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from meterwise.datasets.campaigns.reader import open_campaign
from meterwise.datasets.plants.reader import read_plant
from meterwise.pipeline.job import Job
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.errors import InputError, Problem, raise_problems


class Inputs(NamedTuple):
    plant: xr.Dataset
    campaign: xr.Dataset | None


@contextmanager
def _collecting(problems: list[Problem]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        problems += error.problems


def open_inputs(job: Job) -> Inputs:
    """The job's datasets. Readings stay lazy, so a bad cell shows only when it is computed."""
    inputs, problems = _open(job)
    raise_problems(problems)
    assert inputs is not None
    return inputs


def check_inputs(job: Job) -> tuple[Inputs, xr.DataArray | None]:
    """Open the inputs and go through every reading, as a run would, counting each sensor's gaps."""
    inputs, problems = _open(job)
    gaps = None
    if inputs and inputs.campaign is not None:
        plant, campaign = inputs.plant, inputs.campaign
        tasks: list[Any] = [campaign["reading"].isnull().sum("time")]
        with _collecting(problems):
            # Only solving shows whether exact values agree, and that needs a sound plant.
            if not problems and np.any(plant["sensor_sd_absolute"] == 0):
                tasks.append(STAGES["reconcile"].load("function")(plant, campaign)["dof"].max())
            gaps = dask.compute(*tasks)[0]
    raise_problems(problems)
    assert inputs is not None
    return inputs, gaps


def _open(job: Job) -> tuple[Inputs | None, list[Problem]]:
    plant, problems = read_plant(job.plant)
    problems += job.problems
    if plant is None:
        return None, problems
    # A faulty entry is missing from the plant, which would lead a stage to blame its line again.
    blamed = {(problem.file, problem.line) for problem in problems}
    sound = not problems
    for name in job.stages:
        with _collecting(problems):
            found = STAGES[name].load("problems")(plant)
            problems += [
                one for one in found if sound or (one.line and (one.file, one.line) not in blamed)
            ]
    campaign = None
    if job.campaign is not None and plant.sizes["sensor"]:
        with _collecting(problems):
            campaign = open_campaign(job.campaign, plant, **job.campaign_options)
    return Inputs(plant, campaign), problems
