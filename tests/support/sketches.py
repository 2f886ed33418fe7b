"""Drawings as draw.io writes them, built shape by shape."""

from xml.etree.ElementTree import Element, SubElement, tostring

BOX = "rounded=0;whiteSpace=wrap;html=1;"
BUBBLE = "ellipse;whiteSpace=wrap;html=1;"
TEXT = "text;html=1;align=center;"
VALVE = "shape=mxgraph.pid2valves.valve;valveType=gate;html=1;"
PLAIN = "endArrow=none;html=1;"


class Sketch:
    """A page. A line's end is a shape's id if it is glued, and a point if it is loose."""

    def __init__(self, file=None):
        self.file = file
        if file is None:
            self.file = Element("mxfile", host="Electron")
            model = SubElement(SubElement(self.file, "diagram", name="Page-1"), "mxGraphModel")
            root = SubElement(model, "root")
            SubElement(root, "mxCell", id="0")
            SubElement(root, "mxCell", id="1", parent="0")
        self.root = self.file.find(".//root")

    def _cell(self, label, data, **attributes):
        id = f"Xy3-{len(self.root)}"
        if data:
            holder = SubElement(self.root, "object", data, label=label, id=id)
            cell = SubElement(holder, "mxCell", attributes)
        else:
            cell = SubElement(self.root, "mxCell", attributes, value=label, id=id)
        return id, SubElement(cell, "mxGeometry", {"as": "geometry"})

    def shape(self, label, x, y, width=80, height=40, style=BOX, parent="1", **data):
        id, geometry = self._cell(label, data, style=style, vertex="1", parent=parent)
        geometry.attrib |= {"x": str(x), "y": str(y), "width": str(width), "height": str(height)}
        return id

    def line(self, start, end, label="", style="html=1;", via=(), **data):
        ends = {"source": start, "target": end}
        glued = {role: own for role, own in ends.items() if isinstance(own, str)}
        id, geometry = self._cell(label, data, style=style, edge="1", parent="1", **glued)
        geometry.set("relative", "1")
        for role in ends.keys() - glued.keys():
            x, y = map(str, ends[role])
            SubElement(geometry, "mxPoint", {"x": x, "y": y, "as": f"{role}Point"})
        for x, y in via:
            points = geometry.find("Array")
            points = SubElement(geometry, "Array", {"as": "points"}) if points is None else points
            SubElement(points, "mxPoint", x=str(x), y=str(y))
        return id

    def labelled(self, label):
        return next(cell for cell in self.root if cell.get("label") == label)

    def xml(self):
        return tostring(self.file, "utf-8")
