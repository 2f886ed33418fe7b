"""The pages of a draw.io file, whether it is plain, compressed, or inside a PNG or an SVG."""

import base64
import struct
import zlib
from pathlib import Path
from urllib.parse import unquote_to_bytes
from xml.etree.ElementTree import Element, SubElement

from meterwise.datasets.safe_xml import damaged, parse_xml, require_small
from meterwise.datasets.text import MAX_TEXT_BYTES, read_model_bytes
from meterwise.schemas.errors import InputError, Problem

SUFFIXES = (".drawio", ".dio", ".xml", ".png", ".svg")

MOST_CELLS = 50_000
"""Shapes and lines in one file. The largest plant that can be drawn has about half as many."""

_PNG = b"\x89PNG\r\n\x1a\n"
_NO_HEADER = -zlib.MAX_WBITS


def is_drawing(path: Path) -> bool:
    """Whether a path is named like a drawing."""
    return path.suffix.lower() in SUFFIXES and not path.is_dir()


def open_drawing(path: Path) -> Element:
    """Read a drawing as an `mxfile`, in which each `diagram` holds its page as plain XML."""
    content = read_model_bytes(path)
    try:
        root = parse_xml(_from_png(content, path) if content.startswith(_PNG) else content, path)
        if root.tag == "svg":
            embedded = root.get("content", "")
            if not embedded:
                raise _only_a_picture(path)
            root = parse_xml(unquote_to_bytes(embedded) if embedded[0] == "%" else embedded, path)
        if root.tag == "mxGraphModel":
            page = root
            root = Element("mxfile")
            SubElement(root, "diagram").append(page)
        if root.tag != "mxfile":
            cause = f'this is no draw.io file: its XML starts with "{root.tag}"'
            raise InputError(Problem(cause, "Open it in draw.io, and save it there.", str(path)))
        _unpack_pages(root, path)
    except InputError:
        raise
    except (zlib.error, struct.error, ValueError) as error:
        raise damaged(path, f"its packed part is damaged ({error})") from None
    if len(root.findall(".//mxCell")) > MOST_CELLS:
        cause = f"the drawing is past the limit of {MOST_CELLS:,} shapes and lines"
        raise InputError(Problem(cause, "Split it.", str(path)))
    return root


def _unpack_pages(root: Element, path: Path) -> None:
    """Replace the text of each compressed page by its XML. All pages share one limit."""
    size = 0
    for diagram in root.findall("diagram"):
        if len(diagram) or not (diagram.text or "").strip():
            continue
        quoted = _inflated(base64.b64decode(diagram.text or ""), _NO_HEADER)
        size += len(quoted)
        require_small(size, path)
        diagram.append(parse_xml(unquote_to_bytes(quoted), path))
        diagram.text = None


def _inflated(packed: bytes, window: int) -> bytes:
    """Unpack up to one byte past the limit, which is enough to refuse the file."""
    return zlib.decompressobj(window).decompress(packed, MAX_TEXT_BYTES + 1)


def _from_png(content: bytes, path: Path) -> bytes:
    """The drawing that draw.io keeps in a chunk of text of its pictures."""
    start = len(_PNG)
    while start < len(content):
        length, kind = struct.unpack_from(">I4s", content, start)
        keyword, _, text = content[start + 8 : start + 8 + length].partition(b"\0")
        if kind in (b"tEXt", b"zTXt") and keyword in (b"mxfile", b"mxGraphModel"):
            if kind == b"zTXt":
                # Older versions of draw.io leave out zlib's header, and write a space as a plus.
                window = zlib.MAX_WBITS if text[1:2] == b"\x78" else _NO_HEADER
                text = _inflated(text[1:], window).replace(b"+", b" ")
                require_small(len(text), path)
            return unquote_to_bytes(text)
        start += length + 12  # a chunk's length, kind and checksum take four bytes each
    raise _only_a_picture(path)


def _only_a_picture(path: Path) -> InputError:
    fix = 'Export it from draw.io with "Include a copy of my diagram", or give the .drawio file.'
    return InputError(Problem("this is a picture with no drawing inside", fix, str(path)))
