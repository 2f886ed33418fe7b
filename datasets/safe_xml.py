"""XML from other people's files: no entity is expanded, and nothing is unpacked past a limit."""

from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from meterwise.datasets.text import MAX_TEXT_BYTES
from meterwise.schemas.errors import InputError, Problem


def parse_xml(content: bytes | str, path: Path) -> Element:
    """Parse a document. One that declares an entity is refused, as that could fill the memory."""

    def refuse(name: str, *_: object) -> None:
        cause = f'the XML declares the entity "{name}", and entities are not expanded'
        raise InputError(Problem(cause, "Save it again from the program that made it.", str(path)))

    tree = TreeBuilder()
    parser = expat.ParserCreate()
    parser.StartElementHandler = tree.start
    parser.EndElementHandler = tree.end
    parser.CharacterDataHandler = tree.data
    parser.EntityDeclHandler = refuse
    try:
        parser.Parse(content, True)
    except (expat.ExpatError, LookupError, UnicodeError) as error:
        raise damaged(path, f"it is not valid XML ({error})") from None
    return tree.close()


def require_small(size: int, path: Path) -> None:
    """Refuse a file that unpacks to so many bytes, if that is past the limit."""
    if size > MAX_TEXT_BYTES:
        cause = f"the file unpacks to more than the limit of {MAX_TEXT_BYTES >> 20} MB"
        raise InputError(Problem(cause, "Remove its pictures, or split it.", str(path)))


def damaged(path: Path, cause: str) -> InputError:
    """The error for a file that its own program would not have written."""
    fix = "Save it again from the program that made it."
    return InputError(Problem(f"the file cannot be read: {cause}", fix, str(path)))
