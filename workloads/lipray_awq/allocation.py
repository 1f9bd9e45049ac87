"""Which choice each part of the model gets: by a width, or by the least harm within a size."""

import numpy as np

from lipray_awq.formats import Choice, Format
from lipray_awq.grids import Grid
from lipray_awq.preflight import Part
from lipray_awq.settings import UNQUANTISED_BITS, Settings
from lipray_awq.sizes import size_text

# By the name of a part: its choice, and the KL divergence that each of its grids would add.
Plan = dict[str, Choice]
Harm = dict[str, dict[str, float]]

_KNAPSACK_UNITS = 1 << 16  # each part wastes under one, so about 0.1% of the room in all
# Without a size. GGUF's is that of the files that people compare it with.
_EMBEDDING_BITS = {"compressed-tensors": UNQUANTISED_BITS, "gguf": 8}


class Menu:
    """The parts of a model, and the choices that the format and the options leave for each.

    Raises ValueError if they leave none, or none within the size.
    """

    def __init__(self, parts: list[Part], file_format: Format, settings: Settings) -> None:
        self.parts = parts if file_format.fuses else [single for part in parts for single in _singles(part)]
        self.overhead = file_format.overhead
        self._choices = {part.name: _allowed(part, file_format.choices(part), settings) for part in self.parts}
        if settings.size and settings.size < (least := self.bytes(self.smallest())):
            remedy = ", or leave out --embedding-bits" if settings.embedding_bits == UNQUANTISED_BITS else ""
            raise ValueError(
                f"--size {size_text(settings.size)} cannot be met: the least for {settings.model} in this format is "
                f"{size_text(least)}. Ask for that or more{remedy}."
            )
        widths = [_width(self._choices[part.name][0]) for part in self.parts if part.kind == "layers"]
        others = [] if settings.size else [width for width in widths if width != settings.bits]
        self.warnings = []
        if others:
            self.warnings.append(
                f"{settings.format} has no {settings.bits}-bit type for {len(others)} of the {len(widths)} layers, "
                f"so they get {' or '.join(map(str, sorted(set(others))))} bits."
            )

    def smallest(self) -> Plan:
        return {name: min(choices, key=lambda choice: choice.bytes) for name, choices in self._choices.items()}

    def bytes(self, plan: Plan) -> int:
        """At least the size of the weights' files."""
        return self.overhead + sum(choice.bytes for choice in plan.values())

    def grids(self, plan: Plan, *kinds: str) -> dict[str, Grid]:
        """The grid of each matrix that is rounded, by its path, in the parts of these kinds."""
        chosen = [(part, plan[part.name].grid) for part in self.parts if part.kind in kinds]
        return {path: grid for part, grid in chosen if grid for path in part.shapes}

    def least_harm(self, harm: Harm, size: int) -> Plan:
        """A multiple-choice knapsack, by dynamic programming over the bytes beyond the smallest plan's."""
        smallest = self.smallest()
        largest = {name: max(choices, key=lambda choice: choice.bytes) for name, choices in self._choices.items()}
        room = min(size, 2 * self.bytes(largest)) - self.bytes(smallest)
        unit = room // _KNAPSACK_UNITS + 1
        left = room // unit

        def units(name: str, choice: Choice) -> int:
            return -((smallest[name].bytes - choice.bytes) // unit)

        least = np.zeros(left + 1)  # the harm of the parts so far, within each number of units
        picks = {}
        for name, choices in self._choices.items():
            totals = np.full((len(choices), left + 1), np.inf)
            for total, choice in zip(totals, choices, strict=True):
                rest = total[units(name, choice) :]
                rest[:] = least[: len(rest)] + (harm[name][choice.grid.name] if choice.grid else 0)
            picks[name] = totals.argmin(0).astype(np.uint8)
            least = totals.min(0)
        plan = {}
        for name in reversed(picks):
            plan[name] = self._choices[name][picks[name][left]]
            left -= units(name, plan[name])
        return {name: plan[name] for name in picks}


def _singles(part: Part) -> list[Part]:
    """A part for each layer."""
    if part.kind != "layers":
        return [part]
    block = part.name.partition(".")[0]
    return [
        Part(f"{block}.{path.partition(f'.{block}.')[2]}", part.kind, {path: shape})
        for path, shape in part.shapes.items()
    ]


def _width(choice: Choice) -> int:
    return choice.grid.bits if choice.grid else UNQUANTISED_BITS


def _allowed(part: Part, choices: list[Choice], settings: Settings) -> list[Choice]:
    if part.kind == "layers":
        choices = [choice for choice in choices if choice.grid]
        return choices if settings.size else [_closest(choices, settings.bits)]
    if not settings.embedding_bits:
        return choices if settings.size else [_closest(choices, _EMBEDDING_BITS[settings.format])]
    fitting = [choice for choice in choices if _width(choice) == settings.embedding_bits]
    if not fitting:
        widths = ", ".join(map(str, sorted({_width(choice) for choice in choices})))
        raise ValueError(
            f"--embedding-bits must be one of {widths} for this model and format, not {settings.embedding_bits}."
        )
    return fitting if settings.size else fitting[:1]


def _closest(choices: list[Choice], bits: int) -> Choice:
    """The first of that width. A format without it gives the next above it, or else its widest."""
    return min(choices, key=lambda choice: (_width(choice) < bits, abs(_width(choice) - bits)))
