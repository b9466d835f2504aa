"""Finds the documents in any JSON that holds spans, and hands each to the decoder of its shape."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import msgspec
from msgspec import Raw

from delagd.errors import InputError
from delagd.formats.decoders import consoles, plain
from delagd.formats.decoders.documents import UNFIT, Shape, decode_documents, decoder_of, whole_characters
from delagd.formats.decoders.lookalikes import refuse_lookalike
from delagd.formats.decoders.plain import PlainSpan
from delagd.formats.decoders.tags import Wanted
from delagd.formats.json_lines import Submit, decode_ahead
from delagd.formats.shapes import ENVELOPES, Keys, shape_of
from delagd.formats.streams.splitting import DEEPEST_ENVELOPE, TEXT_BYTES, Text, split_json
from delagd.formats.tables.span_rows import RowReader, lacking_columns
from delagd.traces.batch import SpanBatch

_CONSOLES = {"python": consoles.PythonSpan, "go": consoles.GoSpan, "node": consoles.NodeSpan}
_VALUES = msgspec.json.Decoder(Raw)
_ARRAY, _OBJECT = b"[{"
_FAILED_SHARDS = re.compile(rb'"failed"\s*:\s*[1-9]')
_PLAIN_LIST = re.compile(rb"[\[\],\s]*+[^{]++")
"""Holds something, but no object. Taking millions of numbers apart would cost thirty times their size."""
_MOST_DOCUMENTS = 20_000
_HIT_COUNT = re.compile(rb'(?:\{.*"value"\s*:\s*)?(\d{1,18})', re.DOTALL)


@dataclass
class FileAccount:
    """What one file held."""

    documents: int = 0
    stranger: bytes | None = None
    """The first value that was neither a span nor known to stand among spans."""
    companion: bytes | None = None
    """The first that was known to: metrics, logs, the head of a bulk line."""
    refusal: str | None = None
    """Why objects that seem to be spans could not be read."""
    warnings: list[str] = field(default_factory=list)


class Collector:
    """Gathers documents from any number of files into batches, as many files hold only one trace."""

    def __init__(self, wanted: Wanted, submit: Submit | None = None) -> None:
        self.understood = 0
        """How many documents, and empty lists of them, there were."""
        self.strangers = 0
        """How many other values."""
        self.partial_answers = 0
        """How many saved answers of a server say themselves that they lack something."""
        self.hits = 0
        """How many the saved answers to searches hold."""
        self.totals: set[int] = set()
        """The least that each search matched. The pages of one search all give the same number."""
        self.account = FileAccount()
        """Of the file that was read last."""
        self._wanted = wanted
        self._submit = submit
        self._plain: list[PlainSpan] = []
        self._rows: list[dict[str, Any]] = []
        self._documents: defaultdict[Shape, list[Raw]] = defaultdict(list)
        self._bytes = 0

    def read(self, blocks: Iterable[bytes]) -> Iterator[SpanBatch]:
        self.account = FileAccount()
        for text, batch in decode_ahead(split_json(blocks, ENVELOPES), self._wanted, self._submit):
            if batch is not None:
                self.understood += len(batch)
                self.account.documents += len(batch)
                yield from self.flush()
                yield batch
                continue
            earlier = {shape: len(documents) for shape, documents in self._documents.items()}
            try:
                self._gather(_VALUES.decode_lines(whole_characters(text.json)), 0)
            except RecursionError:
                raise InputError(f"the JSON from line {text.line} on is nested too deeply") from None
            except msgspec.DecodeError as error:
                raise InputError(_describe(str(error), text)) from None
            for shape, documents in self._documents.items():
                refuse_lookalike(shape, documents[earlier.get(shape, 0) :])
            self._read_rows()
            self._bytes += len(text.json)
            if self._bytes >= TEXT_BYTES // 2:
                yield from self.flush()

    def flush(self) -> Iterator[SpanBatch]:
        gathered, self._documents, self._bytes = self._documents, defaultdict(list), 0
        for shape, documents in gathered.items():
            for first in range(0, len(documents), _MOST_DOCUMENTS):
                yield decode_documents(shape, documents[first : first + _MOST_DOCUMENTS], self._wanted)
        spans, self._plain = self._plain, []
        if spans:
            yield plain.decode(spans, self._wanted)

    def _gather(self, values: Sequence[Raw], depth: int) -> None:
        inner: list[Raw] = []
        keys_of, items_of = decoder_of(Keys).decode, decoder_of(list[Raw]).decode
        for value in values:
            first = memoryview(value)[0] if depth <= DEEPEST_ENVELOPE else None
            if first == _ARRAY and not _PLAIN_LIST.fullmatch(value):
                inner += (items := items_of(value))
                self.understood += not items
            elif first != _OBJECT:
                self._pass_over(value)
            elif not (shape := shape_of(keys := keys_of(value))):
                inner += self._content(value, keys)
            elif shape == "row":
                self._add_row(value)
            elif shape == "python" or shape == "go" or shape == "node":
                self._add_printed(value, _CONSOLES[shape])
            else:
                self._documents[shape].append(value)
                self.understood += 1
                self.account.documents += 1
        if inner:
            self._gather(inner, depth + 1)

    def _content(self, value: Raw, keys: Any) -> list[Raw]:
        content = keys.source or keys.spans or next(filter(None, (getattr(keys, name) for name in ENVELOPES)), None)
        if content and memoryview(content)[0] in (_ARRAY, _OBJECT):
            return [content] if keys.source else self._opened(content, keys)
        heads_bulk_line = bytes(keys.index or keys.create).startswith(b"{")
        is_empty_answer = bytes(content or b"") == b"null" and not _filled(keys.errors)
        if is_empty_answer or keys.resourceMetrics or keys.resourceLogs or heads_bulk_line:
            self.understood += 1
            if not content and self.account.companion is None:
                self.account.companion = bytes(value)
        else:
            self._add_row(value)
        return []

    def _opened(self, content: Raw, keys: Any) -> list[Raw]:
        """Notes what an answer says that it lacks."""
        gave_up = b"true" in (bytes(keys.timed_out), bytes(keys.terminated_early))
        gave_up |= bool(keys.trace) and bytes(keys.status).upper() in (b'"PARTIAL"', b"1")  # Tempo, by name or number
        self.partial_answers += bool(gave_up or _FAILED_SHARDS.search(keys.shards) or _filled(keys.errors))
        if not keys.hits or memoryview(content)[0] != _ARRAY or _PLAIN_LIST.fullmatch(content):
            hits = []
        else:
            hits = decoder_of(list[Raw]).decode(content)
        self.hits += len(hits)
        if keys.hits and (total := _HIT_COUNT.match(keys.total)):
            self.totals.add(int(total[1]) + (b'"gte"' in bytes(keys.total)))
        return hits or [content]

    def _add_printed(self, value: Raw, shape: Any) -> None:
        try:
            self._plain.append(decoder_of(shape).decode(value).plain())
        except UNFIT:
            self._pass_over(value)
        else:
            self.understood += 1
            self.account.documents += 1

    def _add_row(self, value: Raw) -> None:
        with suppress(*UNFIT):
            if not lacking_columns(decoder_of(dict[str, Raw]).decode(value)):
                self._rows.append(decoder_of(dict[str, Any]).decode(value))
                return
        self._pass_over(value)

    def _read_rows(self) -> None:
        """Rows that cannot be read may be the lines of a log among spans, so they do not stop the read."""
        rows, self._rows = self._rows, []
        if not rows:
            return
        try:
            reader = RowReader(list({name: None for row in rows for name in row}), rows, self._wanted.places)
            self._plain += reader.spans(rows)
        except InputError as error:
            self.strangers += len(rows)
            self.account.refusal = self.account.refusal or str(error)
        else:
            self.understood += len(rows)
            self.account.documents += len(rows)
            self.account.warnings += reader.warnings

    def _pass_over(self, value: Raw) -> None:
        self.strangers += 1
        if self.account.stranger is None:
            self.account.stranger = bytes(value)


def _filled(value: Raw) -> bool:
    return bytes(value) not in (b"", b"null", b"[]")


def _describe(problem: str, text: Text) -> str:
    if place := re.search(r" \(byte (\d+)\)", problem):
        line = text.line + text.json.count(b"\n", 0, int(place[1]))
        return f"line {line} is not valid JSON: {problem[: place.start()].removeprefix('JSON is malformed: ')}"
    last = text.line + text.json.rstrip().count(b"\n")
    return f"the JSON is cut short: it ends on line {last} before all that it opened is closed"
