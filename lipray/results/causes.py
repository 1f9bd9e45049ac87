"""Why trials failed: each one's cause in a line, and which of them share a cause."""

import re
from collections import defaultdict
from collections.abc import Iterable
from http import HTTPStatus

from lipray.results.trial import Trial

_LONGEST = 500
_OUTPUT = re.compile(r"^The end of its (?:error )?output:$", re.MULTILINE)
_COMPLAINT = re.compile(r"error|fatal|fail|cannot|invalid", re.IGNORECASE)
_HTTP_ERRORS = {str(status.value) for status in HTTPStatus if status >= 400}
_FIGURE = re.compile(
    r"""(?P<kept>'[^']*[<>][^']*'  # a constraint
            | (?:status|code|signal|errno|err(?:or)?|exit(?:ed)?(?:\ with)?|http)[\s=#(]+-?\d+\b(?!\.\d)
            | (?:status|code):\s*-?\d+\b
            | \b[a-z]+\d+\b(?<!\w{9})  # a name, such as layer2 or E1023
        )
        | (?<![a-z\d])(?=[a-z-]*\d)(?=[\d-]*[a-z])[a-z\d][a-z\d-]{7,}\b  # an address, or the id of a request
        | [-+]?\d+(?:\.\d+)*(?:e[-+]?\d+)?""",
    re.IGNORECASE | re.VERBOSE,
)


def cause_of(trial: Trial) -> str:
    """The line that says what went wrong. For a program, that is how it ended and what it last complained of."""
    own, *output = (_lines(part) for part in _OUTPUT.split(trial.error or "", maxsplit=1))
    cause = _exception(own) or _headed(own) or "No cause was recorded."
    if output and (lines := output[0]):
        said = _exception(lines) or next(filter(_COMPLAINT.search, reversed(lines)), lines[-1])
        cause = f"{cause[: _LONGEST // 2]} It said: {said.strip()}"
    return cause[:_LONGEST]


def _lines(text: str) -> list[str]:
    return [line for line in text.splitlines() if line.strip()]


def _headed(lines: list[str]) -> str:
    """The first line, and the second if the first only announces it."""
    return " ".join(line.strip() for line in lines[: 2 if lines and lines[0].rstrip().endswith(":") else 1])


def _exception(lines: list[str]) -> str | None:
    """In a traceback, what follows the last frame."""
    if not (frames := [k for k, line in enumerate(lines) if line.lstrip().startswith('File "')]):
        return None
    depth = lines[frames[-1]].index("File")
    return _headed(lines[next((k for k in range(frames[-1], len(lines)) if lines[k][:depth].strip()), -1) :])


def by_cause(trials: Iterable[Trial]) -> list[list[Trial]]:
    """The commonest cause first. Causes that differ only in an amount are one, but a code tells them apart."""
    alike = defaultdict[tuple[str, str], list[tuple[Trial, list[str]]]](list)
    for trial in trials:
        cause = cause_of(trial)
        figures = [found[0] for found in _FIGURE.finditer(cause) if not found["kept"]]
        alike[trial.status, _FIGURE.sub(lambda found: found["kept"] or "\n", cause)].append((trial, figures))
    groups = defaultdict[tuple[object, ...], list[Trial]](list)
    for wording, members in alike.items():
        # Servers word their errors in any way, so a place that holds nothing but their codes is taken for one.
        places = zip(*(figures for _, figures in members), strict=True)
        codes = [k for k, place in enumerate(places) if _HTTP_ERRORS.issuperset(place)]
        for trial, figures in members:
            groups[wording, *(figures[k] for k in codes)].append(trial)
    return sorted(groups.values(), key=len, reverse=True)
