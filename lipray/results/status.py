"""What can become of a trial, and what each outcome means to the rest of lipray."""

from enum import StrEnum
from typing import NamedTuple, Self


class Meaning(NamedTuple):
    """Code asks these questions of a status, and so need not list the statuses.

    Attributes:
        words: how it reads in a sentence.
        costs_budget: the trial counts against `budget`.
        finished: the objective ran, and its outcome stands.
        failure: it counts in the failure rules, and `retry_failed` runs it again.
        evidence: it can be the answer, and evidence for a gap.
    """

    words: str
    costs_budget: bool = True
    finished: bool = True
    failure: bool = False
    evidence: bool = False


class Status(StrEnum):
    """Each is the plain string that users compare with."""

    PENDING = "pending", Meaning("pending", finished=False)
    OK = "ok", Meaning("ok", evidence=True)
    FAILED = "failed", Meaning("failed", failure=True)
    TIMEOUT = "timeout", Meaning("timed out", failure=True)
    INFEASIBLE = "infeasible", Meaning("infeasible")
    CANCELLED = "cancelled", Meaning("cancelled", costs_budget=False, finished=False)
    PRUNED = "pruned", Meaning("pruned")
    OUTDATED = "outdated", Meaning("outdated", finished=False)  # set aside, as the result of another problem

    means: Meaning

    def __new__(cls, word: str, means: Meaning = Meaning("")) -> Self:  # noqa: B008
        status = str.__new__(cls, word)
        status._value_ = word
        status.means = means
        return status

    @property
    def worked(self) -> bool:
        """Whether the objective did its job, whatever it found."""
        return self.means.finished and not self.means.failure

    def __repr__(self) -> str:
        return repr(self.value)
