"""Opening users' files, with errors that name the cause."""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from meterwise.schemas.errors import InputError, Problem, suggest

MAX_TEXT_BYTES = 2**26
"""64 MB. A model file is read whole, and one this large is more likely a wrong path."""

WESTERN = "cp1252"

BACKSLASH_FIX = (
    "Between double quotes, YAML takes a backslash as the start of a code. Put a Windows path "
    "between single quotes, or write it with /."
)

_CODE_PAGES = (
    *(WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman"),
    *("gb18030", "cp932", "cp949", "big5"),
)
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the failure to open or read a user's file into an InputError."""
    # In YAML, "data\new.csv" is valid, and holds a line break.
    if re.search("[\0-\x1f\x85\u2028\u2029]", str(path)) and not path.exists():
        raise InputError(Problem("there is no such file", BACKSLASH_FIX, str(path)))
    try:
        path.stat()
        yield
    except FileNotFoundError:
        beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        fix = suggest(path.name, beside, "Check the path.")
        raise InputError(Problem("there is no such file", fix, str(path))) from None
    except OSError as error:
        cause = f"the file cannot be read: {error.strerror or error}"
        raise InputError(Problem(cause, "Check the path and the file.", str(path))) from None


def find_encoding(
    start: bytes, path: Path, names: Iterable[str] = (), given: str | None = None
) -> tuple[str, int, bool]:
    """Return a file's encoding, the length of its byte-order mark, and whether that is a guess.

    A code page under which the file holds some of the `names` is no guess.
    """
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name, len(mark), False
    if given:
        try:
            "".encode(given)
            name = codecs.lookup(given).name
            # Pieces are decoded one by one, so the codec must not expect a byte-order mark.
            unmarked = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
            return unmarked.get(name, name), 0, False
        except (LookupError, ValueError):
            fix = "Use a name such as cp1252 or utf-8."
            raise InputError(Problem(f'"{given}" is not an encoding', fix, str(path))) from None
    # UTF-16 with no mark shows by its zeros: ASCII letters have one in every second byte.
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if (
            4 * high_bytes.count(0)
            > 3 * len(high_bytes)
            > 4 * (start.count(0) - high_bytes.count(0))
        ):
            return name, 0, False
    with suppress(UnicodeDecodeError):
        # An incremental decoder forgives a character that is cut off at the end of the sample.
        codecs.getincrementaldecoder("utf-8")().decode(start)
        return "utf-8", 0, False
    telling = [name.casefold() for name in names if not name.isascii()][:200]
    texts = {page: start.decode(page, "replace").casefold() for page in _CODE_PAGES if telling}
    found = {page: sum(name in text for name in telling) for page, text in texts.items()}
    if any(found.values()):
        return max(found, key=found.__getitem__), 0, False
    if not re.search(rb"[\x80-\xff]{3}", start):  # accents, here and there among ASCII letters
        return WESTERN, 0, True
    from charset_normalizer import from_bytes

    best = from_bytes(start, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else WESTERN, 0, True


def read_model_bytes(path: Path) -> bytes:
    """Read a whole file, unless it is too large to be a model."""
    with reading(path):
        if path.stat().st_size > MAX_TEXT_BYTES:
            cause = f"the file is past the limit of {MAX_TEXT_BYTES >> 20} MB"
            raise InputError(Problem(cause, "Check the path, or split the model.", str(path)))
        return path.read_bytes()


def read_text(path: Path) -> tuple[str, str | None]:
    """Read a small file's text, and give its code page too if that had to be guessed."""
    content = read_model_bytes(path)
    encoding, mark, guessed = find_encoding(content, path)
    try:
        # A file in UTF-8 with one stray byte would turn to nonsense under any code page.
        mixed = guessed and encoding == WESTERN and re.search(rb"[\xc2-\xdf][\x80-\xbf]", content)
        return content[mark:].decode("utf-8" if mixed else encoding), encoding if guessed else None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        problem = Problem("this is not UTF-8 text", "Save the file as UTF-8.", str(path), line)
        raise InputError(problem) from None


def require_folder(path: Path) -> None:
    """Refuse a path that is not a folder and cannot become one."""
    nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise InputError(Problem("this is a file, not a folder", "Name a folder.", str(nearest)))
