"""Past requests and the lengths of their answers, from any file that reads as a trace.

A row's `model` is never used: in public data it names who wrote the answer, which gives the
source away, and elsewhere it need not be the name that clients will send.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from gateway.dialects import read_prompt
from gateway.dialects.chat import CHAT
from gateway.dialects.completions import COMPLETIONS
from gateway.dialects.fields import BadRequest
from gateway.dialects.prompt import Prompt
from gateway.estimation.output.scoring import Answer
from gateway.traces.convert import Lengths
from gateway.traces.layout import Row
from gateway.traces.outcomes import was_cut
from gateway.traces.reader import surveyed
from gateway.traces.trace import ReadOptions

# Left unread, so that no doubt about them can stop the reading.
_UNNEEDED = dict.fromkeys(("time", "hash_ids", "session"), "")


class AnswerLog:
    """Iterates over a file's answers in the file's order, and then has the notes on it."""

    def __init__(self, path: Path, options: ReadOptions | None = None) -> None:
        options = options or ReadOptions()
        self._path = path
        self._options = replace(options, columns={**options.columns, **_UNNEEDED})
        self.skipped = 0
        self.notes: list[str] = []
        self.has_only_limits = False  # As in a batch that has not run yet.

    def __iter__(self) -> Iterator[Answer]:
        with surveyed(self._path, self._options) as reading:
            converter, findings, found = reading.converter, reading.findings, False
            self.has_only_limits = converter.outputs_are_limits
            for row in reading.rows:
                try:
                    if converter.is_usable(row):
                        yield _answer(row, converter.lengths(row))
                        found = True
                except (ValueError, BadRequest) as error:
                    raise findings.error(row.line, error) from None
            if not found:
                raise reading.no_requests()
        self.skipped, self.notes = findings.skipped_rows, findings.notes()


def _answer(row: Row, lengths: Lengths) -> Answer:
    prompt = lengths.real.parsed if lengths.real else _without_text(row)
    # Usage adds up a request's sequences, and a forecast is for one.
    prompt_tokens = lengths.prompt_tokens // (len(prompt.texts) + len(prompt.token_ids) or 1)
    output_tokens = max(round(lengths.output_tokens / prompt.sequences), 1)
    at_limit = prompt.max_tokens is not None and output_tokens >= prompt.max_tokens
    is_cut = was_cut(row)
    return Answer(prompt, prompt_tokens, output_tokens, at_limit if is_cut is None else is_cut)


def _without_text(row: Row) -> Prompt:
    values = row.values
    sequences = values.get("sequences") or (row.record or {}).get("n")
    body = {"prompt": "", "max_tokens": values.get("max_tokens"), "n": sequences}
    prompt = read_prompt(COMPLETIONS, body)
    prompt.traits = (str(values.get("route", CHAT)),)
    return prompt
