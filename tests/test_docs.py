"""The manual's examples run and print what it says, and its links lead somewhere.

A block that starts with "# NAME" is saved as that file. The lines of a text block must all be in
the output of the block before it. A diff block replaces a line of the file that it names.
"""

import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path

import pytest

from support.plants import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?s)```(\w+)\n(.*?)```")
RUNNABLE = [
    page
    for page in PAGES
    # The contributing page changes the package, so it has a test of its own.
    if re.search("```(sh|python)", page.read_text("utf-8")) and page.stem != "contributing"
]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.stem)
def test_the_examples_run(page, meterwise, write, capsys):
    names, output, ran = {}, "", 0
    shutil.copytree(ROOT / "docs/tutorial", "docs/tutorial")
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if file := re.match(r"# (\S+\.\w+)\n", text):
            write(file[1], text)
        elif language == "sh":
            commands = [shlex.split(line, comments=True) for line in text.splitlines()]
            commands = [words[1:] for words in commands if words[0] == "meterwise"]
            output, ran = "".join(meterwise(*words) for words in commands), ran + len(commands)
        elif language == "diff":
            name, old, new = text.splitlines()
            content = Path(name.removeprefix("--- ")).read_text("utf-8")
            assert old[1:] in content
            write(name.removeprefix("--- "), content.replace(old[1:], new[1:]))
        elif language == "python":
            exec(text, names)
            output, ran = capsys.readouterr().out, ran + 1
        elif language == "text":
            assert [line for line in text.splitlines() if line not in output] == [], output
    assert ran


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)


def test_the_functions_named_for_the_papers_exist():
    named = re.findall(r"`([\w/]+)\.py: (\w+)`", (ROOT / "docs/methods.md").read_text("utf-8"))
    assert named
    for path, name in named:
        assert hasattr(import_module("meterwise.stages." + path.replace("/", ".")), name)
