"""Every form in which draw.io saves gives the same plant, and a hostile file is refused."""

import base64
import io
import struct
import zipfile
import zlib
from urllib.parse import quote
from xml.etree.ElementTree import fromstring, tostring
from xml.sax.saxutils import quoteattr

import pytest

from meterwise.datasets import open_plant
from support.sketches import Sketch

DOCTYPE = '<!DOCTYPE svg PUBLIC "-//W3C//DTD SVG 1.1//EN" "svg11.dtd">'


def plain():
    sketch = Sketch()
    drum = sketch.shape("Kühler 1+2", 100, 0)
    sketch.line((0, 20), drum, "50 % &lt;b&gt; in")
    sketch.line(drum, (300, 20), "out")
    return sketch.xml().decode()


def deflated(content):
    return zlib.compress(content, wbits=-15)


def compressed(page=None):
    page = page or quote(tostring(fromstring(plain())[0][0])).encode()
    return f"<mxfile><diagram>{base64.b64encode(deflated(page)).decode()}</diagram></mxfile>"


def png(kind, data):
    chunks = [(b"IHDR", bytes(13)), (kind, data), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks
    )


FORMS = {
    "plain.drawio": plain,
    "windows.drawio": lambda: plain().encode("utf-16"),
    "model.xml": lambda: tostring(fromstring(plain())[0][0]),
    "packed.drawio": compressed,
    "a.drawio.png": lambda: png(b"tEXt", b"mxfile\0" + quote(compressed()).encode()),
    "b.png": lambda: png(b"zTXt", b"mxGraphModel\0\0" + zlib.compress(quote(plain()).encode())),
    "c.png": lambda: png(b"zTXt", b"mxGraphModel\0\0" + deflated(quote(plain()).encode())),
    "a.drawio.svg": lambda: f"{DOCTYPE}<svg content={quoteattr(compressed())}/>",
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_plant(name, write):
    plant = open_plant(write(name, FORMS[name]()))
    assert plant["variable"].values.tolist() == ["50 % <b> in", "out"]
    assert plant["balance"].values.tolist() == ["Kühler 1+2"]


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("flowsheet.xml", content)
    return file.getvalue()


ENTITY = '<!DOCTYPE m [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><mxfile>&b;</mxfile>'
OUTSIDE = '<!DOCTYPE m [<!ENTITY a SYSTEM "plant.yaml">]><mxfile>&a;</mxfile>'
HOSTILE = {
    "entity.drawio": (lambda: ENTITY, "entities are not expanded"),
    "outside.drawio": (lambda: OUTSIDE.encode("utf-16"), "entities are not expanded"),
    "inner.drawio": (lambda: compressed(ENTITY.encode()), "entities are not expanded"),
    "entity.dwxmz": (lambda: zipped(ENTITY), "entities are not expanded"),
    "bomb.drawio": (lambda: compressed(bytes(2**26 + 9)), "limit of 64 MB"),
    "bomb.png": (lambda: png(b"zTXt", b"mxfile\0\0" + deflated(bytes(2**26 + 9))), "limit of 64"),
    "bomb.dwxmz": (lambda: zipped(bytes(2**26 + 9)), "limit of 64 MB"),
    "cut.drawio": (lambda: plain()[:200], "not valid XML"),
    "cut.dwxmz": (lambda: zipped("<a/>")[:40], "damaged"),
    "spoilt.drawio": (lambda: "<mxfile><diagram>AAAA////</diagram></mxfile>", "damaged"),
    "far.drawio": (lambda: plain().replace('x="100"', 'x="NaN"'), "a shape lies at NaN"),
    "loop.drawio": (lambda: plain().replace('parent="1"', 'parent="Xy3-2"'), "within itself"),
    "photo.png": (lambda: png(b"tEXt", b"Title\0plant"), "Include a copy of my diagram"),
    "photo.svg": (lambda: "<svg/>", "Include a copy of my diagram"),
    "other.xml": (lambda: "<PlantModel/>", "no draw.io file"),
    "empty.drawio": (lambda: Sketch().xml(), "no balance can be drafted"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_bad_file_is_refused_with_its_cause(name, write, meterwise, tmp_path):
    content, cause = HOSTILE[name]
    assert cause in meterwise("new", "draft", "--from", write(name, content()), status=2)
    assert not (tmp_path / "draft").exists()
