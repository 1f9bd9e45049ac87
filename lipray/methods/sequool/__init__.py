"""SequOOL, on the plain axes or on learned directions."""

from lipray.methods.sequool.settings import SequOOL

__all__ = ["SequOOL"]
