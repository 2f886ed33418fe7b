"""What is declared in two places agrees, and the examples in the source and the docs run."""

import doctest
import inspect
import re
import tomllib
from importlib import import_module

import pytest

from meterwise.datasets import open_campaign, open_plant, open_structure
from meterwise.pipeline import reference
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.files import CampaignEntry
from support.plants import ROOT

SOURCES = [
    path.relative_to(ROOT)
    for folder in ("datasets", "pipeline", "schemas", "stages")
    for path in (ROOT / folder).rglob("*.py")
]


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {one.name: one.default for one in parameters if one.kind == one.KEYWORD_ONLY}


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(["meterwise", *path.parent.parts]) for path in SOURCES}


@pytest.mark.parametrize("stage", STAGES.values(), ids=STAGES)
def test_a_stage_offers_the_options_of_its_function(stage):
    assert {one.name: one.default for one in stage.options} == keywords(stage.load("function"))


def test_jobs_and_commands_offer_every_way_to_read_a_campaign(meterwise):
    assert set(CampaignEntry.model_fields) == {"path", *keywords(open_campaign)}
    text = re.sub(r"\x1b\[[0-9;]*m", "", meterwise("reconcile", "--help"))
    assert all(f"--{name.replace('_', '-')}" in text for name in keywords(open_campaign))


def test_the_reference_page_is_current():
    assert (ROOT / "docs" / "reference.md").read_text("utf-8") == reference.page()


def test_docstring_examples_run():
    shown = [path for path in SOURCES if ">>>" in (ROOT / path).read_text("utf-8")]
    modules = [".".join(["meterwise", *path.with_suffix("").parts]) for path in shown]
    results = [doctest.testmod(import_module(name)) for name in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_the_plant_in_the_manual_opens(write):
    plant = open_plant(write("plant.yaml", code_blocks("docs/plant-file.md", "yaml")[0]))
    assert plant.sizes["sensor"] == 3


def test_the_structure_in_the_manual_opens(write):
    structure = open_structure(write("s.yaml", code_blocks("docs/structures.md", "yaml")[0]))
    assert structure.sizes["spring"] == 2


def test_the_python_in_the_readme_runs(meterwise, capsys):
    meterwise("new")
    exec(code_blocks("README.md", "python")[0], {})
    assert "feed" in capsys.readouterr().out
