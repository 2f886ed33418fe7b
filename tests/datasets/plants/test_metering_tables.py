"""Orifices, gases, reactions and parameters, typed as tables."""

import xarray as xr

from meterwise.datasets import open_plant


def same(tmp_path, tables, content):
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    plants = [open_plant(source) for source in (tmp_path, content)]
    lines = [name for name in plants[0] if name.endswith("_line")]
    xr.testing.assert_equal(*(plant.drop_vars(lines) for plant in plants))


def test_a_gas_behind_an_orifice(tmp_path):
    tables = {
        "streams": "name,unit,fluid\nexport,t/h,fuel\n",
        "orifices": "stream;pipe;bore;taps\nexport;0,2;0,1;flange\n",
        "composition": "fluid,component,fraction\nfuel,methane,95\nfuel,ethane,5\n",
        "parameters": "name,nominal,every\nk,1,day\n",
    }
    orifice = {"pipe": 0.2, "bore": 0.1, "taps": "flange"}
    content = {
        "streams": {"export": {"unit": "t/h", "fluid": "fuel", "orifice": orifice}},
        "fluids": {"fuel": {"composition": {"methane": 95, "ethane": 5}}},
        "parameters": {"k": {"nominal": 1, "every": "day"}},
    }
    same(tmp_path, tables, content)


def test_reactions(tmp_path):
    tables = {
        "streams": "name,from,to,unit\nfeed,,R,t/h\nout,R,,t/h\n",
        "components": "name\nH2\nO2\nH2O\n",
        "reactions": "node,reaction\nR,2 H2 + O2 -> 2 H2O\n",
    }
    content = {
        "unit": "t/h",
        "streams": {"feed": {"to": "R"}, "out": {"from": "R"}},
        "components": ["H2", "O2", "H2O"],
        "reactions": {"R": "2 H2 + O2 -> 2 H2O"},
    }
    same(tmp_path, tables, content)
