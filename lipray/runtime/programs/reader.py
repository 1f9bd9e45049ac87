"""Where a program's value and metrics are: in its output, in result files, or in their columns and keys."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePath

from lipray.errors import refuse_or_warn, warn
from lipray.runtime.programs.answers import RESIDUALS, VALUE, Answer, ProgramError, checked, parse_json, quoted
from lipray.runtime.programs.inputs import inside_folder
from lipray.runtime.programs.options import ProgramOptions
from lipray.runtime.programs.output import LineReader, MatchReader, chunks_of
from lipray.runtime.programs.pattern import checked_pattern, refuse_counter_as_value
from lipray.runtime.programs.reports import STEP, reported_group
from lipray.runtime.programs.result_files import Field, existing, json_fault, read_fields, whole_json
from lipray.tables.workbooks import names_a_workbook

_OUTPUT = "the program's output"


class Text:
    """What has been found so far in one stream or file."""

    def __init__(self, value: LineReader | MatchReader | None, metrics: Sequence[MatchReader]) -> None:
        self.value = value
        self.metrics = metrics

    def feed(self, text: str) -> None:
        for reader in filter(None, [self.value, *self.metrics]):
            reader.feed(text)

    def feed_file(self, path: Path) -> "Text":
        for chunk in chunks_of(path):
            self.feed(chunk)
        return self


class Reader:
    """Reads one run of a program.

    Attributes:
        key: "value", "residuals" or the first goal; None in a fit to data, which needs only metrics from here.
        pattern: the pattern that gives the value, if any does.
        files: every file that is read.
        value_files: those that the value or the residuals may come from.
    """

    def __init__(self, options: ProgramOptions, *, has_results: bool = False) -> None:
        self._has_results = has_results
        self._goals = options.goals
        self._value_name = next(iter(options.goals), VALUE)
        self.key = None if options.has_data else RESIDUALS if options.residuals else self._value_name
        self.results = [inside_folder(name, "result") for name in options.results]
        self._fields = [Field.parse(spec) for spec in options.read]
        self._sign = options.sign if options.take == "best" else None
        self._report_pattern = options.report_pattern
        self.report_group = reported_group(options.report_pattern, self._value_name) if options.report_pattern else None
        self._check_fields()
        value_fields = [field for field in self._fields if field.name == self.key]
        self._reads_text = self.key is not None and not value_fields
        rivals = _value_patterns(options.patterns, self._goals) if self._reads_text else []
        self.pattern = rivals[-1] if rivals else None
        if len(rivals) > 1:
            refuse_or_warn(
                f"The patterns {rivals[0]!r} and {rivals[-1]!r} could each give the value. Name one group "
                f"(?P<{self._value_name}>...), and the others after their metrics, as in (?P<mass>...).",
                has_results=has_results,
            )
        if self.pattern and not (compiled := checked_pattern(self.pattern)).groupindex.keys() & {VALUE, *self._goals}:
            named = compiled.groupindex.values()
            refuse_counter_as_value(self.pattern, [k for k in range(1, compiled.groups + 1) if k not in named])
        self.metric_patterns = [pattern for pattern in options.patterns if pattern != self.pattern]
        self.files = list(dict.fromkeys([*self.results, *(field.file for field in self._fields)]))
        self.value_files = [field.file for field in value_fields] or self.results
        if self._reads_text and self.results and names_a_workbook(book := self.results[-1]):
            raise ValueError(f"{book} is a workbook. Name its column instead, as in --read {self.key}={book}:COLUMN.")
        self._warn_of_what_gives_nothing(rivals)
        plain_files = [name for name in self.results if name.suffix.lower() != ".json"]
        if len(plain_files) > 1 and self._reads_text and not self.pattern:
            refuse_or_warn(_two_values(plain_files), has_results=has_results)

    def _check_fields(self) -> None:
        names = [field.name for field in self._fields]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"read gives {name!r} twice. Keep one.")
            if name in (VALUE, RESIDUALS) and self._goals and name not in self._goals:
                raise ValueError(f"read gives {name!r}, which is none of the goals {list(self._goals)}. Name a goal.")
            if name in (VALUE, RESIDUALS) and name != self.key and not self._goals:
                remedy = "Add --residuals." if self.key == VALUE else "A fit's value is its sum of squares. Drop it."
                raise ValueError(f"read gives {name!r}, which this study does not take. {remedy}")

    def _warn_of_what_gives_nothing(self, rivals: Sequence[str]) -> None:
        source = f"from {self.pattern!r}" if self.pattern else "from elsewhere"
        for pattern in self.metric_patterns:
            if pattern not in rivals and not checked_pattern(pattern).groupindex.keys() - {self._value_name}:
                warn(
                    f"The pattern {pattern!r} is not read: the value comes {source}. "
                    "To keep its number as a metric, name its group, as in (?P<mass>...)."
                )

    @property
    def needs_output(self) -> bool:
        """Whether the value is in what the program prints."""
        return self._reads_text and not self.results

    def listen(self) -> Text:
        """What to feed the program's output to."""
        return self._text(with_value=self.needs_output)

    def listen_for_reports(self) -> MatchReader | None:
        """Reports give the value too, unless anything else does."""
        if not self._report_pattern or not self.needs_output or self.pattern or self.key == RESIDUALS:
            return None
        return MatchReader(self._report_pattern, self._value_name, self._sign, self.report_group)

    def _text(self, with_value: bool) -> Text:
        metrics = [MatchReader(pattern) for pattern in self.metric_patterns]
        if not with_value or self.key is None:
            return Text(None, metrics)
        if self.pattern:
            group = checked_pattern(self.pattern).groupindex.get(self._value_name)
            return Text(MatchReader(self.pattern, self.key, self._sign, group), metrics)
        return Text(LineReader(self.key, self._sign), metrics)

    def read(self, folder: Path, printed: Text, reports: Sequence[MatchReader] = ()) -> Answer:
        files = {name: self._file(folder / name) for name in self.results if (folder / name).is_file()}
        answer = self._pattern_metrics([printed, *files.values()])
        if not self.pattern or len(self.results) > 1:
            answer |= _json_metrics([folder / name for name in files], (self.key, self._value_name))
        if printed.value:
            answer |= self._printed_answer(printed.value, reports)
        elif self._reads_text:
            answer |= self._answer_in_files(folder, files)
        best = None if self._sign is None else (self._value_name, self._sign)
        answer |= read_fields(self._fields, folder, best)
        if self.key and not self._reads_text:
            checked(answer, str(self.value_files[0]), self.key)
        return self._with_every_goal(answer)

    def _with_every_goal(self, answer: Answer) -> Answer:
        for name in self._goals:
            if name not in answer:
                raise ProgramError(
                    f"The program gave no {name!r}, only {quoted(json.dumps(answer))}. Print every goal in a JSON "
                    f"object on the last line, or say where it is with --read or a named group in --pattern."
                )
            checked(answer, "The program's answer", name)
        return answer

    def _file(self, path: Path) -> Text:
        text = self._text(with_value=self._reads_text)
        return text.feed_file(path) if text.value or text.metrics else text

    def _pattern_metrics(self, texts: Sequence[Text]) -> Answer:
        metrics: Answer = {}
        for position, pattern in enumerate(self.metric_patterns):
            readers = [text.metrics[position] for text in texts if text.metrics[position].has_match()]
            if readers:
                metrics |= readers[-1].metrics()
            else:
                warn(f"The pattern {pattern!r} matches nothing in a trial's output or result files.")
        metrics.pop(self._value_name, None)
        return metrics

    def _printed_answer(self, reader: LineReader | MatchReader, reports: Sequence[MatchReader]) -> Answer:
        matched = [report for report in reports if report.has_match()]
        if not matched or not isinstance(reader, LineReader):
            return reader.answer(_OUTPUT)
        last = reader.last_line()
        if _is_meant_as_answer(last, self._value_name) and (
            self._sign is None or last.strip().casefold() == "infeasible"
        ):
            return reader.answer(_OUTPUT)
        answer = matched[0].answer(_OUTPUT)
        if self._sign is None:
            answer.pop(STEP, None)  # only the best report's step tells anything
        return answer

    def _answer_in_files(self, folder: Path, files: dict[PurePath, Text]) -> Answer:
        """From the file that holds a value. A study that began with several takes the last, and the rest as metrics."""
        existing(folder, self.results[-1])
        for name in set(self.results) - files.keys():
            warn(f"A trial wrote no {name}, so it has no metrics from there.")
        holders = [name for name, text in files.items() if self._holds_value(folder / name, text)]
        *earlier, last = holders or self.results[-1:]
        answer: Answer = {}
        for name in earlier:
            with suppress(ProgramError):
                found = self._answer_in_file(folder, name, files[name])
                answer |= {str(name) if key == self.key else key: entry for key, entry in found.items()}
        answer |= self._answer_in_file(folder, last, files[last])
        rivals = [name for name in earlier if answer.get(str(name)) not in (None, answer.get(self.key or VALUE))]
        if rivals and not self._has_results:
            raise ProgramError(_two_values([*rivals, last]))
        return answer

    def _holds_value(self, path: Path, text: Text) -> bool:
        if isinstance(text.value, MatchReader):
            return text.value.has_match()
        content = whole_json(path)
        return not isinstance(content, dict) or self.key in content

    def _answer_in_file(self, folder: Path, name: PurePath, text: Text) -> Answer:
        assert text.value and self.key
        content = None if self.pattern else whole_json(folder / name)
        if isinstance(content, dict):
            return checked(content, str(name), self.key)
        if content is not None and self.key == RESIDUALS:
            return checked({RESIDUALS: content}, str(name), RESIDUALS)
        if isinstance(text.value, LineReader) and text.value.last_line().strip() == "}":
            raise ProgramError(json_fault(folder / name))
        return text.value.answer(str(name))


def _two_values(files: Sequence[PurePath]) -> str:
    return (
        f"The result files {files[0]} and {files[-1]} could each give the value. Give --result only the one that does, "
        "and take metrics from the other with --read; or tell them apart by --pattern."
    )


def _value_patterns(patterns: Sequence[str], goals: Sequence[str]) -> list[str]:
    """Those with a group named `value`, or after the first goal; or else with a first group that has no name; or else,
    without goals, all.
    """

    def claim(pattern: str) -> tuple[bool, bool]:
        names = checked_pattern(pattern).groupindex
        is_named = next(iter(goals), VALUE) in names
        return is_named, not is_named and 1 not in names.values()

    claimants = [pattern for pattern in dict.fromkeys(patterns) if not goals or any(claim(pattern))]
    return [pattern for pattern in claimants if claim(pattern) == max(map(claim, claimants))]


def _json_metrics(paths: Sequence[Path], leave_out: Sequence[str | None]) -> Answer:
    metrics: Answer = {}
    for path in paths:
        is_object = next(chunks_of(path), "").lstrip().startswith("{")
        if is_object and isinstance(content := whole_json(path), dict):
            metrics |= {name: entry for name, entry in content.items() if name not in leave_out}
    return metrics


def _is_meant_as_answer(line: str, key: str) -> bool:
    """A last line that is one number, however bad, is not passed over for an earlier report."""
    content = parse_json(line)
    if isinstance(content, dict):
        return key in content
    word = line.strip().casefold().lstrip("+-")
    is_numeral = word[:1] in "0123456789." and not word.strip("0123456789.,ed+-")
    return bool(word) and (is_numeral or word in ("nan", "inf", "infinity", "infeasible") or not word.strip("*"))
