"""SequOOL, on the plain axes or on learned directions."""

from lipray.methods.sequool.settings import SequOOL, SequOOLAdaptive, SequOOLSubspace

__all__ = ["SequOOL", "SequOOLAdaptive", "SequOOLSubspace"]
