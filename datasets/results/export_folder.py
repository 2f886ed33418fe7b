"""Replacing an export: only meterwise's own files, and all of them or none.

An export leaves no record beside its files. They are known by their names and by marks of their
writer, which every release has left. The folder of results also keeps their checksums, so that a
file which has been edited since is safe.
"""

import codecs
import csv
import json
import re
import shutil
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pyarrow import parquet

from meterwise.datasets.integrity import checksum
from meterwise.datasets.results.moving import move, scratch_beside
from meterwise.datasets.results.transaction import PRIVATE
from meterwise.datasets.tables.array_table import open_arrays
from meterwise.schemas.errors import Problem, raise_problems

_LEDGER = "exports.json"


class ExportFolder:
    """The folder that an export is written in.

    Parameters
    ----------
    target, results
        That folder, and the folder of results.
    stages, words_of
        The stages that meterwise knows, and the names of each one's variables and dimensions.
    run
        A mark of the results, which changes whenever they do.
    """

    def __init__(
        self,
        target: Path,
        results: Path,
        stages: Sequence[str],
        words_of: Callable[[str], set[str]],
        run: str,
    ) -> None:
        self._target, self._results, self._run = target, results, run
        self._stages, self._words_of = stages, words_of
        self._ledger: dict[str, list[str]] = {}
        with suppress(OSError, ValueError, TypeError):
            entries = dict(json.loads((results / PRIVATE / _LEDGER).read_bytes()))
            self._ledger = {key: [str(total), str(mark)] for key, (total, mark) in entries.items()}

    @contextmanager
    def replacing(self, names: Sequence[str], inputs: Collection[Path]) -> Iterator[Path]:
        """Yield a scratch folder for the files `names`, which then replace the earlier export."""
        old = self._earlier(names, inputs)
        self._target.mkdir(parents=True, exist_ok=True)
        scratch = scratch_beside(self._target / "export")
        (scratch / "old").mkdir(parents=True)
        try:
            yield scratch
            sums = {name: checksum(scratch / name) for name in names}
            self._exchange(old, scratch, names)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        self._ledger |= {self._key(self._target / name): [sums[name], self._run] for name in names}
        with suppress(OSError):  # the results may be read-only
            (self._results / PRIVATE / _LEDGER).write_text(json.dumps(self._ledger))

    def _earlier(self, names: Sequence[str], inputs: Collection[Path]) -> list[Path]:
        """List the files that must go, and refuse if any of them is not ours to remove."""
        in_the_way = [path for name in names if _exists(path := self._target / name)]
        # A workbook holds a whole run, so it mixes with nothing beside it.
        if self._target.is_dir() and not any(name.lower().endswith(".xlsx") for name in names):
            suffixes = {Path(name).suffix for name in names}
            in_the_way += [
                path
                for path in sorted(self._target.iterdir())
                if path.name not in names and self._is_leftover(path, suffixes)
            ]
        raise_problems(
            Problem(cause, "Move it, or export to another place.", str(path))
            for path in in_the_way
            if (cause := self._why_kept(path, inputs))
        )
        return in_the_way

    def _is_leftover(self, path: Path, suffixes: Collection[str]) -> bool:
        """Tell whether a file is from an earlier export, and not this run's in another format."""
        if self._stage_of(path) is None or not path.is_file():
            return False
        if entry := self._ledger.get(self._key(path)):
            return path.suffix in suffixes or entry[1] != self._run
        return self._is_marked(path) and (path.suffix == ".nc" or self._has_company(path))

    def _why_kept(self, path: Path, inputs: Collection[Path]) -> str | None:
        """Say why a file may not be replaced, or return None if it may."""
        if path in inputs:
            return "this is an input of the run, and would be replaced"
        if path.is_file() and not path.is_symlink():
            if entry := self._ledger.get(self._key(path)):
                if entry[0] == checksum(path):
                    return None
                # Another folder of results may have been exported here since, and then all differ.
                if not self._is_marked(path) or self._has_unchanged_company(path):
                    return "this file has been changed since meterwise exported it"
            if self._is_marked(path) and (
                path.suffix in (".nc", ".xlsx") or self._has_company(path)
            ):
                return None
        return "this exists, and is not a file that meterwise exported"

    def _stage_of(self, path: Path) -> str | None:
        pattern = r"{0}_\w+\.(csv|parquet)|{0}\.nc"
        named = (stage for stage in self._stages if re.fullmatch(pattern.format(stage), path.name))
        return next(named, None)

    def _company(self, path: Path) -> list[Path]:
        """List the other tables of a file's stage. Each built-in stage exports several."""
        found = self._target.glob(f"{self._stage_of(path)}_*{path.suffix}")
        return [other for other in found if other != path and other.is_file()]

    def _has_company(self, path: Path) -> bool:
        return any(map(self._is_marked, self._company(path)))

    def _has_unchanged_company(self, path: Path) -> bool:
        entries = ((other, self._ledger.get(self._key(other))) for other in self._company(path))
        return any(entry and entry[0] == checksum(other) for other, entry in entries)

    def _is_marked(self, path: Path) -> bool:
        """Tell whether a file bears the marks that our writers leave, and editors remove."""
        stage = self._stage_of(path)
        words = {"scenario", *self._words_of(stage)} if stage else set()
        try:
            if path.suffix.lower() == ".xlsx":
                return _is_our_workbook(path)
            if path.suffix == ".nc":
                with open_arrays(path) as dataset:
                    return bool(dataset.attrs.get("meterwise_dataset") == stage)
            heading, table = _first_heading(path), path.stem.removeprefix(f"{stage}_")
            # A sweep adds tables of its own.
            return heading == "scenario" or (heading in words and table in {*words, "totals"})
        except Exception:  # whatever cannot be read is not ours
            return False

    def _exchange(self, old: Sequence[Path], scratch: Path, names: Sequence[str]) -> None:
        """Move the old files out and then the new ones in. If any is held open, undo it all."""
        # A single file replaces its old self in one step.
        old = [] if [path.name for path in old] == list(names) and len(names) == 1 else old
        moves = [(path, scratch / "old" / path.name, path) for path in old]
        moves += [(scratch / name, self._target / name, self._target / name) for name in names]
        done = []
        try:
            for source, target, shown in moves:
                move(source, target, shown)
                done.append((target, source, shown))
        except BaseException:
            for step in reversed(done):
                move(*step)
            raise

    def _key(self, path: Path) -> str:
        """Name a file in the ledger. One inside the results keeps its name if they are moved."""
        path, results = path.resolve(), self._results.resolve()
        return (path.relative_to(results) if path.is_relative_to(results) else path).as_posix()


def _exists(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def _first_heading(path: Path) -> str | None:
    """Return the first heading of a table, unless pandas or a spreadsheet has written it."""
    if path.suffix == ".parquet":
        schema = parquet.read_schema(path)
        return None if schema.metadata else str(schema.names[0])
    with path.open("rb") as file:
        line = file.readline(2**24)
    if not line.startswith(codecs.BOM_UTF8) or line.endswith(b"\r\n"):
        return None
    return next(csv.reader([line.decode("utf-8-sig")]))[0]


def _is_our_workbook(path: Path) -> bool:
    """Tell whether XlsxWriter wrote these sheets. Saving again changes the version."""
    with zipfile.ZipFile(path) as archive, archive.open("docProps/app.xml") as file:
        about = file.read(2**20)
    sheets = b"<vt:lpstr>findings</vt:lpstr><vt:lpstr>contents</vt:lpstr>"
    return sheets in about and b"<AppVersion>12.0000<" in about
