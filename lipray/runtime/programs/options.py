"""The options of a program, each declared once as in `study/options.py`, and the pairs that cannot work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lipray.errors import suggestion
from lipray.study.options import option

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

    commands: Sequence[Sequence[str] | Mapping[str, Any]] = option(
        (), list[str], "TEXT", "One command of a chain, in place of that after --. Repeats.", flag="--command"
    )
    wait_for: str | None = option(None, str, "FILE", "The command only submits a job, which ends by writing this file.")
    job_alive: Sequence[str] | None = option(
        None, str, "COMMAND", "Exits with 0 while the job {job.id} is in its queue."
    )
    templates: Sequence[str] = option(
        (), list[str], "SRC:DEST", "An input file to fill in for each trial. Repeats.", flag="--template"
    )
    copy: Sequence[str] = option(
        (), list[str], "DIR", "A folder whose contents each trial's folder starts with. Repeats."
    )
    result: str | Sequence[str] | None = option(
        None, list[str], "FILE", "Read the value from this file in the trial's folder. Repeats."
    )
    pattern: str | Sequence[str] | None = option(
        None, list[str], "REGEX", "The value is the first group of this pattern's last match. Repeats."
    )
    read: Sequence[str] = option(
        (), list[str], "NAME=FILE:KEY", "The value or a metric is this column or JSON key. Repeats."
    )
    take: str = option("last", str, "last|best", "Which of the values that a program prints counts (last).")
    report_pattern: str | None = option(None, str, "REGEX", "Each match in the output is a report, for early stopping.")
    data: Sequence[str] = option(
        (), list[str], "FILE", "A table of measurements to fit the result's table to. Repeats."
    )
    on: str | None = option(
        None, str, "COLUMN", "The column along which the result is interpolated to the data, such as time."
    )
    compare: Sequence[str] = option(
        (), list[str], "COLUMN", "A column to fit, by default all that both tables have. Repeats."
    )
    sigma: Sequence[str] = option(
        (), list[str], "[COLUMN=]SD", "The data's uncertainty: 0.05, 1%, 1%:log or a column. Repeats."
    )
    cases: Mapping[str, Mapping[str, Any]] = option(
        None, list[str], "NAME:A=1,B=2", "A load case to run at each point, with its values. Repeats.", flag="--case"
    )
    residuals: bool = False
    sign: float = 1.0
    goals: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "cases", self.cases or {})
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
