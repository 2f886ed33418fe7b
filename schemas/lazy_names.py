"""Names that are imported on first use, so that a command loads only what it runs."""

import ast
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path


@cache
def imported_names(file: str) -> dict[str, str]:
    """The module from which a source file imports each name, without running any of its imports."""
    statements = ast.walk(ast.parse(Path(file).read_bytes()))
    return {
        alias.name: str(statement.module)
        for statement in statements
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }


def lazily(package: str, file: str, public: list[str]) -> Callable[[str], object]:
    """A package's `__getattr__`, which makes the imports that `file` lists for type checkers."""

    def attribute(name: str) -> object:
        if name not in public:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(imported_names(file)[name]), name)

    return attribute
