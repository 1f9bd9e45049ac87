"""The report's colours, and how a trial of each status looks in every chart."""

from typing import NamedTuple

from lipray.results.status import Status

# The style sheet has these colours too, for the legends.
TRIAL = "#5b93d6"
BEST = "#2367c4"
BOUND = "#e08a1e"
FAILED = "#d9534f"
INFEASIBLE = "#a07bd0"
MUTED = "#8b95a3"
PENDING = "#d4b23c"
ANSWER = "#12a36b"
FRONT = "#e0701e"
# Of compared runs. The first five are from Okabe and Ito's palette for colour-blind readers.
OF_RUNS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7b61c9", "#9a9a1e")
RULED_OUT = "#8b95a347"


class Look(NamedTuple):
    """`name` is the class of its key in the style sheet, and `marker` is Matplotlib's."""

    name: str
    words: str
    colour: str
    marker: str = "o"


OF_ANSWER = Look("answer", "the answer", ANSWER, "D")


def look_of(status: Status) -> Look:
    meaning = status.means
    if meaning.evidence:
        return Look("ok", meaning.words, TRIAL)
    if meaning.failure:
        return Look("failed", "failed", FAILED, "x")
    if not meaning.finished:
        return Look("pending", meaning.words, PENDING)
    if status is Status.INFEASIBLE:
        return Look("infeasible", meaning.words, INFEASIBLE)
    return Look("stopped", meaning.words, MUTED, "+")
