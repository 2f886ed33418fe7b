"""Checks on a stage's options, for callers that come neither through a job file nor a command."""

from collections.abc import Iterable, Sequence

from meterwise.schemas.errors import Problem, listing, raise_problems, suggest


def require_within(**options: tuple[float | None, float, float]) -> None:
    """Each option is its value, which may be None, and the least and the most that it may be."""
    raise_problems(
        Problem(f"{name} is {value}", f"Give a number from {least:g} to {most:g}.")
        for name, (value, least, most) in options.items()
        if value is not None and not least <= value <= most
    )


def require_one_of(**options: tuple[str, Sequence[str]]) -> None:
    raise_problems(
        Problem(f'{name} is "{value}"', f"Give one of {listing(choices)}.")
        for name, (value, choices) in options.items()
        if value not in choices
    )


def positions(option: str, given: Iterable[str], names: Sequence[str], kind: str) -> list[int]:
    """Where the names given in an option stand among those of the plant."""
    given, place = [str(name) for name in given], {name: at for at, name in enumerate(names)}
    raise_problems(
        Problem(
            f'{option} names "{name}", which is not {kind}', suggest(name, names, "Check the name.")
        )
        for name in given
        if name not in place
    )
    return [place[name] for name in given]
