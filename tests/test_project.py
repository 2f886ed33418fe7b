"""What is declared in two places agrees, and the examples in the source run."""

import ast
import doctest
import inspect
import re
import tomllib
from collections import Counter
from importlib import import_module

import pytest

from meterwise.datasets import open_campaign
from meterwise.pipeline import reference
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.files.job import CampaignEntry
from meterwise.stages.options import parameter_help
from support.plants import ROOT

SOURCES = [
    path.relative_to(ROOT)
    for folder in ("datasets", "pipeline", "schemas", "stages")
    for path in (ROOT / folder).rglob("*.py")
]


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        parameter.name: parameter.default
        for parameter in parameters
        if parameter.kind == parameter.KEYWORD_ONLY
    }


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(["meterwise", *path.parent.parts]) for path in SOURCES}


@pytest.mark.parametrize("stage", STAGES.values(), ids=STAGES)
def test_every_option_of_a_stage_is_a_flag_with_help(stage, meterwise):
    text = re.sub(r"\x1b\[[0-9;]*m", "", meterwise(stage.name, "--help"))
    assert all(f"--{name.replace('_', '-')}"[:18] in text for name in keywords(stage.function))
    assert all(option.help for option in stage.options)


def test_jobs_and_commands_offer_every_way_to_read_a_campaign(meterwise):
    sources = {"path", "sql", "opcua", "start", "to", "overlap", "delay"}
    assert set(CampaignEntry.model_fields) == {*sources, *keywords(open_campaign)}
    text = re.sub(r"\x1b\[[0-9;]*m", "", meterwise("reconcile", "--help"))
    assert all(f"--{name.replace('_', '-')}" in text for name in keywords(open_campaign))


def test_the_reference_pages_are_current():
    for name, text in reference.pages().items():
        assert (ROOT / "docs/reference" / name).read_text("utf-8") == text


PUBLIC = {name: thing for name, thing in reference.public_names().items() if callable(thing)}


@pytest.mark.parametrize("name", PUBLIC)
def test_help_explains_every_parameter_and_shows_an_example(name):
    text = inspect.getdoc(PUBLIC[name])
    explained = parameter_help(text)
    assert set(explained) == set(inspect.signature(PUBLIC[name]).parameters)
    assert all(len(meaning.split()) >= 2 for meaning in explained.values())
    is_procedure = inspect.signature(PUBLIC[name]).return_annotation is None
    assert inspect.isclass(PUBLIC[name]) or is_procedure or "\nReturns\n---" in text
    assert doctest.DocTestParser().get_examples(text.partition("\nExamples\n---")[2])


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>>" in (ROOT / path).read_text("utf-8")], ids=str
)
def test_docstring_examples_run(path, tmp_path, monkeypatch):
    module = import_module(".".join(["meterwise", *path.with_suffix("").parts]))
    runner = doctest.DocTestRunner()
    for number, example in enumerate(doctest.DocTestFinder().find(module)):
        (folder := tmp_path / str(number)).mkdir()
        monkeypatch.chdir(folder)
        runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0


def test_no_two_classes_share_a_name():
    text = "\n".join((ROOT / path).read_text("utf-8") for path in SOURCES)
    counts = Counter(re.findall(r"(?m)^class _?(\w+)", text))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_module_hides_a_public_name():
    modules = {".".join(["meterwise", *path.with_suffix("").parts[:2]]) for path in SOURCES}
    assert modules.isdisjoint(reference.public_names())


def private_names(tree):
    """The names with a leading underscore that a module takes from anything else."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.ImportFrom):
            yield from (*node.module.split("."), *(alias.name for alias in node.names))
        elif isinstance(node, ast.Import):
            yield from (part for alias in node.names for part in alias.name.split("."))
        elif isinstance(node, ast.keyword) and node.arg:
            yield node.arg
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            yield str(getattr(node.args[1], "value", ""))


def test_no_private_name_of_a_library_is_used_outside_the_vector_kernel():
    trees = {path: ast.parse((ROOT / path).read_bytes()) for path in SOURCES}
    ours = {"_replace", "_asdict", "_fields", "_make"}  # those of a named tuple are public
    ours.add("_FillValue")  # an attribute in netCDF files
    for node in (node for tree in trees.values() for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            ours.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            ours.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            ours.update([node.attr] if ast.unparse(node.value) == "self" else [])
    # These are not documented, or let a program go round the library.
    internals = re.compile(r"numba\.core(?! import event)|task_spec|dask\.local|fastpath|ctypes")
    for path, tree in trees.items():
        if path.parts[:3] != ("stages", "solvers", "linear"):
            used = {name for name in private_names(tree) if re.match("_(?!_)", name)}
            assert not used - ours, path
            assert not internals.search((ROOT / path).read_text("utf-8")), path


def test_no_page_or_message_installs_from_a_package_index():
    for path in (*SOURCES, "README.md", *(ROOT / "docs").rglob("*.md")):
        assert not re.search(r"install\W+meterwise", (ROOT / path).read_text("utf-8")), path
