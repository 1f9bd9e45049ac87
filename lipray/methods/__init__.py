"""The built-in methods' settings, and the protocol for writing your own."""

from typing import TYPE_CHECKING

from lipray.methods import registry
from lipray.methods.protocol import BarredResult, Findings, Method, Outcome, Proposal, Search, TrustRegion
from lipray.space.domain import Domain
from lipray.space.problem import Problem

if TYPE_CHECKING:
    from lipray.methods.auto import Auto
    from lipray.methods.cgp import CGP, CGPAdaptive, CGPHybrid, CGPTrustRegion
    from lipray.methods.random import Random
    from lipray.methods.sequool import SequOOL, SequOOLAdaptive, SequOOLSubspace

__all__ = [
    "CGP",
    "NAMES",
    "Auto",
    "BarredResult",
    "CGPAdaptive",
    "CGPHybrid",
    "CGPTrustRegion",
    "Domain",
    "Findings",
    "Method",
    "Outcome",
    "Problem",
    "Proposal",
    "Random",
    "Search",
    "SequOOL",
    "SequOOLAdaptive",
    "SequOOLSubspace",
    "TrustRegion",
]

NAMES = tuple(registry.REGISTRY)


if not TYPE_CHECKING:  # or a checker would accept any misspelt name

    def __getattr__(attribute: str) -> type:
        for name, path in registry.REGISTRY.items():
            if path.endswith(f".{attribute}"):
                return registry.settings_class(name)
        raise AttributeError(f"module 'lipray.methods' has no attribute {attribute!r}")
