"""The reference page, from the table of stages and their schemas.

Write it with `python -m meterwise.pipeline.reference > docs/reference.md`.
"""

from collections.abc import Iterable, Iterator, Sequence

from meterwise.pipeline.stage import Stage
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas import CAMPAIGN, PLANT, RECORDS, STRUCTURE, STRUCTURE_PLACEMENT
from meterwise.schemas.dataset import Schema
from meterwise.schemas.scenarios import SCENARIOS

_INTRODUCTION = """\
# Reference: stages and datasets

`python -m meterwise.pipeline.reference` writes this page. An option has the same name as a keyword
in Python and as a key in a job file; its flag has dashes for underscores. For a list, repeat the
flag; for values by name, repeat it as `--max-sd NAME=VALUE`. A variable marked * is optional.
"""


def page() -> str:
    parts = [_INTRODUCTION]
    for stage in STAGES.values():
        parts += _stage(stage)
    parts += ["## What a sweep adds to each result\n", _variables(SCENARIOS)]
    for schema in (CAMPAIGN, PLANT, RECORDS, STRUCTURE):
        parts += [f"## The {schema.name} dataset\n", _variables(schema)]
    return "\n".join(parts)


def _stage(stage: Stage) -> Iterator[str]:
    yield f"## {stage.name}\n\n{stage.help}\n"
    campaign = {"needed": " CAMPAIGN", "optional": " [CAMPAIGN]", "unused": ""}[stage.campaign]
    inputs = (
        f"PLANT{campaign}"
        if "plant" in stage.models
        else f"MODEL{campaign.replace('CAMPAIGN', 'RECORDS')}"
    )
    yield f"    meterwise {stage.name} {inputs} -o OUT\n"
    if stage.options:
        rows = (
            (f"`{option.name}`", str(option.default).lower(), option.help)
            for option in stage.options
        )
        yield _table(("option", "default", "meaning"), rows)
    yield _variables(stage.load("schema"))
    if stage.name == "placement":
        yield "For a structure:\n"
        yield _variables(STRUCTURE_PLACEMENT)


def _variables(schema: Schema) -> str:
    rows = (
        (
            f"`{name}`{' *' if field.optional else ''}",
            ", ".join(field.dims),
            field.kind,
            field.description
            + "".join(f"; {code} {meaning}" for code, meaning in enumerate(field.codes)),
        )
        for name, field in schema.fields.items()
    )
    return _table(("variable", "dimensions", "type", "meaning"), rows)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines
    )


if __name__ == "__main__":
    print(page(), end="")
