"""What is declared in two places agrees, and the examples in the source run."""

import doctest
import inspect
import re
import tomllib
from importlib import import_module

import pytest

from meterwise.datasets import open_campaign
from meterwise.pipeline import reference
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.files.job import CampaignEntry
from support.plants import ROOT

SOURCES = [
    path.relative_to(ROOT)
    for folder in ("datasets", "pipeline", "schemas", "stages")
    for path in (ROOT / folder).rglob("*.py")
]


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {one.name: one.default for one in parameters if one.kind == one.KEYWORD_ONLY}


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(["meterwise", *path.parent.parts]) for path in SOURCES}


@pytest.mark.parametrize("stage", STAGES.values(), ids=STAGES)
def test_a_stage_offers_the_options_of_its_function(stage):
    assert {one.name: one.default for one in stage.options} == keywords(stage.code.function)


def test_jobs_and_commands_offer_every_way_to_read_a_campaign(meterwise):
    assert set(CampaignEntry.model_fields) == {"path", *keywords(open_campaign)}
    text = re.sub(r"\x1b\[[0-9;]*m", "", meterwise("reconcile", "--help"))
    assert all(f"--{name.replace('_', '-')}" in text for name in keywords(open_campaign))


def test_the_reference_pages_are_current():
    for name, text in reference.pages().items():
        assert (ROOT / "docs/reference" / name).read_text("utf-8") == text


def test_docstring_examples_run():
    shown = [path for path in SOURCES if ">>>" in (ROOT / path).read_text("utf-8")]
    modules = [".".join(["meterwise", *path.with_suffix("").parts]) for path in shown]
    results = [doctest.testmod(import_module(name)) for name in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
