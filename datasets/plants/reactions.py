"""Reactions among a plant's components. Each has an extent, by which it makes and uses them.

In mass flows a component gains coefficient * molar mass * extent, and the node's own balance stays
as it is. In molar flows it gains coefficient * extent, and so does the node.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction

from meterwise.datasets.plants.draft import Draft, Place
from meterwise.datasets.plants.forms import EquationError, Form
from meterwise.datasets.plants.process import Node
from meterwise.datasets.units import conversion, converts
from meterwise.schemas.errors import listing, suggest
from meterwise.schemas.files.plant import PlantFile, VariableEntry

_ARROW = re.compile(r"<?[-=]+>|[→⇌=]")
_PART = re.compile(r"(\d{1,9}/[1-9]\d{0,8}|\d{0,9}\.?\d{1,9})? *\*? *(.+)")
_MOLAR_UNITS = ("kmol/h", "Nm3/h", "Sm3/h", "scf/h")
_LONGEST_FORMULA = 100

_variable, _number = Form.variable, Form.number


def add_reactions(draft: Draft, parsed: PlantFile, nodes: Mapping[str, Node]) -> dict[str, Form]:
    """Add the extents, and return what they add to each balance, by its name."""
    made: dict[str, Form] = defaultdict(Form)
    for node, reactions in parsed.reactions.items():
        if node not in nodes or node in parsed.splitters:
            cause = f'"{node}", under reactions, is a splitter or is not a node'
            fix = suggest(node, nodes.keys() - {node}, "Name a node in which the streams mix.")
            draft.report(("reactions", node), cause, fix)
            continue
        for number, text in enumerate(reactions):
            place = ("reactions", node, number)
            try:
                gains = _extent(
                    draft, parsed, f"{node}.extent_{number + 1}", place, text, nodes[node]
                )
            except EquationError as error:
                draft.report(place, f"the reaction {text} {error.args[0]}", error.args[1])
                continue
            for ending, gain in gains.items():
                made[node + ending] = Form.total([made[node + ending], gain])
    return dict(made)


def _extent(
    draft: Draft, parsed: PlantFile, name: str, place: Place, text: str, node: Node
) -> dict[str, Form]:
    """Add one extent. Its gains are given by what follows the node's name in each balance's."""
    coefficients = _coefficients(text, parsed)
    molar_mass = _checked_masses(coefficients, parsed)
    is_molar = any(converts(unit, node.unit) for unit in _MOLAR_UNITS)
    if not is_molar and not converts("kg/h", node.unit):
        fix = 'Give its streams a "unit" such as t/h or kmol/h.'
        raise EquationError("needs flows of mass or of moles", fix)
    draft.add_made(name, VariableEntry(unit=node.unit if is_molar else "kmol/h"), place)
    gains = {"": _variable(name) * _number(sum(coefficients.values()))} if is_molar else {}
    for component, coefficient in coefficients.items():
        amount = 1.0 if is_molar else molar_mass[component] * conversion("kg/h", node.unit)[0]
        whole = _whole(component, parsed.components[component].unit, is_molar)
        gains[f".{component}"] = _variable(name) * _number(coefficient * Fraction(amount * whole))
    return gains


def _whole(component: str, unit: str, is_molar: bool) -> float:
    """The fraction of a pure component, in its unit."""
    is_by_moles = bool(re.search("mol|vol|v/v", unit, re.IGNORECASE))
    is_by_mass = bool(re.search("wt|mass|w/w|g/", unit, re.IGNORECASE)) and not is_by_moles
    is_plain = "%" in unit or converts("1", unit)
    if not is_plain or (is_by_mass if is_molar else is_by_moles):
        cause = f"has {component} in {unit}, which is no share of its flows"
        raise EquationError(
            cause, "Give fractions of mass with mass flows, and of moles with moles."
        )
    return 100.0 if "%" in unit else conversion("1", unit)[0]


def _coefficients(text: str, parsed: PlantFile) -> dict[str, Fraction]:
    """Each component's coefficient, which is negative for one that is used up."""
    sides = _ARROW.split(text)
    if len(sides) != 2 or not all(side.strip(" +") for side in sides):
        raise EquationError("needs two sides", 'Write it as "CH4 + H2O -> CO + 3 H2".')
    coefficients: dict[str, Fraction] = defaultdict(Fraction)
    for sign, side in zip((-1, 1), sides, strict=True):
        for part in map(str.strip, side.split("+")):
            pieces = None if part in parsed.components else _PART.fullmatch(part)
            count, component = pieces.groups() if pieces else (None, part)
            if component not in parsed.components:
                fix = suggest(component, parsed.components, 'List it under "components".')
                raise EquationError(f'has "{component}", which is not a component', fix)
            coefficients[component] += sign * Fraction(count or 1)
    return coefficients


def _checked_masses(coefficients: Mapping[str, Fraction], parsed: PlantFile) -> dict[str, float]:
    """The components' molar masses, once every element is seen to balance."""
    from molmass import Formula

    masses = {}
    used: dict[str, Fraction] = defaultdict(Fraction)
    made: dict[str, Fraction] = defaultdict(Fraction)
    for component, coefficient in coefficients.items():
        text = (parsed.components[component].formula or component).replace("·", ".")
        try:
            # Left to guess, the library would read a name as a peptide or as an abbreviation.
            formula = Formula(
                text if len(text) <= _LONGEST_FORMULA else "?",
                parse_groups=False,
                parse_oligos=False,
                parse_fractions=False,
            )
            masses[component] = formula.mass
        except ValueError:
            fix = f'Give {component} a "formula" under components, such as CuSO4.5H2O.'
            raise EquationError(f'has "{text}", which is no chemical formula', fix) from None
        for element, atoms in formula.composition().items():
            (made if coefficient > 0 else used)[element] += abs(coefficient) * atoms.count
    wrong = [
        f"{element} ({float(used[element]):g} in, {float(made[element]):g} out)"
        for element in sorted(used | made)
        if used[element] != made[element]
    ]
    if wrong:
        fix = "Correct its coefficients. One may be a fraction, such as 1/3."
        raise EquationError(f"does not balance in {listing(wrong)}", fix)
    return masses
