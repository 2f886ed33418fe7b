"""A draft from a DWSIM simulation: its material streams, with their mass flows as nominal."""

import io
import math
import zipfile
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

from meterwise.datasets.drafting.proposal import Proposal, free_name, rounded
from meterwise.datasets.safe_xml import damaged, parse_xml, require_small
from meterwise.datasets.text import read_model_bytes
from meterwise.schemas.errors import InputError, Problem

SUFFIXES = (".dwxmz", ".dwxml")

_PER_KG_S = {"t/h": 3.6, "kg/h": 3600.0}
_LARGE_FLOW = 10.0
"""A plant with a flow of over so many kg/s is drafted in t/h."""

_ENDS = {
    "from": ("InputConnectors", "AttachedFromObjID", "AttachedFromConnIndex"),
    "to": ("OutputConnectors", "AttachedToObjID", "AttachedToConnIndex"),
}


def from_simulation(path: Path) -> Proposal:
    """Draft a plant with a node for each unit operation, and for each side of an exchanger."""
    root = parse_xml(_unzipped(path), path)
    objects = {
        shape.findtext("Name", ""): shape for shape in root.iterfind("GraphicObjects/GraphicObject")
    }
    flows = {
        solved.findtext("Name", ""): _mass_flow(solved)
        for solved in root.iterfind("SimulationObjects/SimulationObject")
    }
    largest = max((flow for flow in flows.values() if math.isfinite(flow)), default=0)
    unit = "t/h" if largest > _LARGE_FLOW else "kg/h"
    proposal = Proposal({"unit": unit})
    streams = proposal.section("streams")
    nodes: dict[tuple[str, str], str] = {}
    unsolved = []
    for identifier, shape in objects.items():
        if shape.findtext("ObjectType") != "MaterialStream":
            continue
        entry = {}
        for end, (connectors, attached, port) in _ENDS.items():
            connector = shape.find(f"{connectors}/Connector")
            link = {} if connector is None else connector.attrib
            if link.get("IsAttached", "").lower() != "true" or link.get(attached) not in objects:
                continue
            operation = objects[link[attached]]
            # An exchanger's inlet and outlet with the same number are the same side.
            side = ""
            if operation.findtext("ObjectType") == "HeatExchanger":
                side = " side 1" if link.get(port) == "0" else " side 2"
            if (link[attached], side) not in nodes:
                nodes[link[attached], side] = free_name(_tag(operation) + side, set(nodes.values()))
            entry[end] = nodes[link[attached], side]
        if not entry:
            continue
        name = free_name(_tag(shape), streams)
        streams[name] = entry
        if math.isfinite(flows.get(identifier, math.nan)):
            entry["nominal"] = rounded(flows[identifier] * _PER_KG_S[unit], 7)
        else:
            unsolved.append(name)
    if not streams:
        cause = "the simulation has no material stream that joins a unit operation"
        raise InputError(Problem(cause, "Check the file.", str(path)))
    proposal.ask("The simulation has no flow for these, so they have no nominal value", unsolved)
    return proposal


def _unzipped(path: Path) -> bytes:
    content = read_model_bytes(path)
    if path.suffix.lower() == ".dwxml":
        return content
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for member in archive.infolist():
                if member.filename.lower().endswith(".xml"):
                    require_small(member.file_size, path)
                    with archive.open(member) as file:
                        return file.read(member.file_size)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise damaged(path, f"it is damaged or has a password ({error})") from None
    raise damaged(path, "it holds no flowsheet")


def _tag(shape: Element) -> str:
    return " ".join(shape.findtext("Tag", "").split()) or "unnamed"


def _mass_flow(solved: Element) -> float:
    """A stream's flow in kg/s, which is that of its phase 0, the mixture."""
    try:
        return float(solved.findtext("Phases/Phase[ID='0']/Properties/massflow", "nan"))
    except ValueError:
        return math.nan
