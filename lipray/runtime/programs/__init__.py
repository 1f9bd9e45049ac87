"""An external program as an objective."""

from lipray.runtime.programs.answers import ProgramError
from lipray.runtime.programs.program import Program

__all__ = ["Program", "ProgramError"]
