"""The options of a program, as a flag or a TOML file gives them, and the pairs of them that cannot work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lipray.errors import suggestion

_TAKES = ("last", "best")


def as_list(given: str | Sequence[str] | None) -> list[str]:
    if given is None:
        return []
    return [given] if isinstance(given, str) else list(dict.fromkeys(given))


@dataclass(frozen=True)
class ProgramOptions:
    """docs/programs.md describes them. `sign` is 1 where the lowest value is best, and -1 for the highest.

    The first of the `goals` is read as a value is, and the others as metrics are.
    """

    commands: Sequence[Sequence[str] | Mapping[str, Any]] = ()
    wait_for: str | None = None
    job_alive: Sequence[str] | None = None
    templates: Sequence[str] = ()
    copy: Sequence[str] = ()
    result: str | Sequence[str] | None = None
    pattern: str | Sequence[str] | None = None
    read: Sequence[str] = ()
    take: str = "last"
    report_pattern: str | None = None
    data: Sequence[str] = ()
    on: str | None = None
    compare: Sequence[str] = ()
    sigma: Sequence[str] = ()
    cases: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    residuals: bool = False
    sign: float = 1.0
    goals: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.take not in _TAKES:
            raise ValueError(f"take must be last or best, not {self.take!r}. {suggestion(self.take, _TAKES)}")
        if self.take == "best" and (self.has_data or self.residuals):
            raise ValueError("take = best chooses among values, and a fit has residuals. Drop it.")
        if self.report_pattern and self.cases:
            raise ValueError("report_pattern follows one run, and with cases a trial has several. Drop one of them.")
        if self.has_data:
            self._check_fit()
            return
        for name in ("on", "compare", "sigma"):
            if getattr(self, name):
                raise ValueError(f"{name} describes measured data. Name their table, as in --data measured.csv.")

    def _check_fit(self) -> None:
        if self.goals:
            raise ValueError("A fit to data minimises the sum of squares, so it takes no goals. Drop --goal.")
        if not self.results:
            raise ValueError("data needs the table that the program writes. Name it, as in --result out.csv.")
        if not self.on and not self.compare:
            raise ValueError(
                "data needs the column along which the tables are compared, as in --on time. "
                "To compare them row by row instead, name the columns with --compare."
            )
        if self.sign < 0:
            raise ValueError("A fit to data minimises the sum of squares. Drop maximize.")

    @property
    def awaited(self) -> list[str]:
        """The files that say that queued jobs have ended."""
        in_chain = [step.get("wait_for") for step in self.commands if isinstance(step, Mapping)]
        return list(filter(None, [*in_chain, self.wait_for]))

    @property
    def results(self) -> list[str]:
        """A last command that only submits a job prints no value, so the file that it waits for holds it."""
        last = self.commands[-1] if self.commands else None
        ends_in_queue = self.wait_for or (isinstance(last, Mapping) and last.get("wait_for"))
        reads_value = any(
            spec.partition("=")[0].strip() in (*self.goals[:1], "value", "residuals") for spec in self.read
        )
        if ends_in_queue and not self.result and not reads_value:
            return self.awaited[-1:]
        return as_list(self.result)

    @property
    def patterns(self) -> list[str]:
        return as_list(self.pattern)

    @property
    def has_data(self) -> bool:
        return bool(self.data) or any("data" in case for case in self.cases.values())
