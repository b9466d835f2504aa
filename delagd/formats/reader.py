"""Turns files into batches of spans, each by what its content shows it to be, and keeps account of the rest."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import InputError
from delagd.formats import streams
from delagd.formats.decoders import plain, protobuf
from delagd.formats.decoders.tags import Wanted
from delagd.formats.json_lines import Submit
from delagd.formats.printed import is_printed, printed_spans
from delagd.formats.recognition import Collector
from delagd.formats.strangers import describe_json, describe_text
from delagd.formats.streams import STDIN, CutShortError, Member, NoSpansError, TooLargeError, Warn
from delagd.formats.tables.csv_header import NotATableError
from delagd.formats.tables.csv_reading import Sheet, read_sheet
from delagd.formats.tables.span_csv import find_span_header, read_span_table
from delagd.model.text import printable
from delagd.traces.batch import SpanBatch

SUFFIXES = {
    *(".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".pb", ".binpb", ".protobuf", ".otlp"),
    *(".gz", ".zst", ".zstd", ".xz", ".bz2", ".zip", ".tar", ".tgz"),
}

_PARTIAL = "A saved answer reports a time-out, failed shards, errors or a partial trace, so spans may be missing."
_EMPTY = "is empty"
_NAMED_FILES = 3
_TELLING_BYTES = 1 << 20
"""A program may print this much before its first span."""


class _NothingError(NoSpansError):
    """A file that is sound and might have held spans. It may be named along with others."""


class Remarks(NamedTuple):
    """What a reader has to say of its files."""

    warnings: tuple[str, ...]
    hits: int
    totals: frozenset[int]
    """Both of saved answers, whose other pages another reader may have met."""


def warnings_of(remarks: Sequence[Remarks]) -> list[str]:
    hits, matched = sum(each.hits for each in remarks), sum({total for each in remarks for total in each.totals})
    some_hits = (
        f"Saved answers hold {hits:,} of the {matched:,} or more hits of their searches, so requests or their "
        "spans are missing. Save every page, or let delagd read the cluster."
    )
    return [*dict.fromkeys(warning for each in remarks for warning in each.warnings), *[some_hits] * (hits < matched)]


def has_known_suffix(name: str) -> bool:
    """Anywhere in it, as rotation adds a number or a date."""
    return any(f".{part.partition('-')[0]}" in SUFFIXES for part in name.lower().split(".")[1:])


class Reader:
    def __init__(
        self,
        rules: SpanRules,
        root: RootSelector | None,
        *,
        ignored: Collection[str] = (),
        progress: Callable[[int], object] = int,
        submit: Submit | None = None,
    ) -> None:
        """`ignored` holds columns of tables of requests, in lower case."""
        self.spans = 0
        """How many were read."""
        self.sheets: list[Sheet] = []
        """The tables of requests, which are kept aside."""
        self.notes: list[str] = []
        self._wanted = Wanted(rules, root)
        self._transcoder = protobuf.Transcoder(self._wanted.places)
        self._collector = Collector(self._wanted, submit)
        self._passed_over = _Some("Passed over {}.", "Passed over {:,} more files.")
        self._flawed = _Some("{}.", "There are {:,} more such warnings about files.")
        self._unremarkable: str | None = None
        """Why the first file held no spans that was passed over in silence."""
        self._unreadable: str | None = None
        """The same, for the first that seemed to hold some."""
        self._limits = rules.limits
        self._ignored = ignored
        self._progress = progress

    def batches(self, files: Mapping[Path, bool]) -> Iterator[SpanBatch]:
        """Takes `list_files`. A folder may hold other files too, but a file that was named must be understood."""
        for batch in chain(*(self._file(path, named) for path, named in files.items()), self._collector.flush()):
            self.spans += len(batch)
            yield batch
        yield replace(self.no_spans(), malformed=self._collector.strangers)
        self._collector.strangers = 0

    def no_spans(self) -> SpanBatch:
        """An empty batch, to carry a count of malformed documents."""
        return plain.decode([], self._wanted)

    def warnings(self) -> Sequence[str]:
        return warnings_of([self.remarks()])

    def remarks(self) -> Remarks:
        partial = [_PARTIAL] * (self._collector.partial_answers > 0)
        warnings = (*self._passed_over.sentences(), *self._flawed.sentences(), *partial, *self.notes)
        return Remarks(warnings, self._collector.hits, frozenset(self._collector.totals))

    def why_no_spans(self) -> str:
        reasons = (self._unreadable, *self._flawed.first, *self._passed_over.first, self._unremarkable)
        return next(filter(None, reasons), "no file holds a span")

    def _file(self, path: Path, named: bool) -> Iterator[SpanBatch]:
        name = "standard input" if path == STDIN else printable(str(path))
        where, empty = name, True
        try:
            for member in streams.members(path, self._limits, self._progress):
                where, empty = ": ".join([name, *map(printable, member.names)]), False
                yield from self._member(member, where, named)
                where = name
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        if empty:
            self._passed_over.add(f"{name}: is an archive without a file")

    def _member(self, member: Member, where: str, named: bool) -> Iterator[SpanBatch]:
        """An archive is like a folder, but that every file in it is tried: nobody can name one of them."""
        expected = not member.names or has_known_suffix(member.names[-1].rpartition("/")[2])
        named = named and not member.names
        strangers, understood, spans = self._collector.strangers, self._collector.understood, self.spans
        flaws = self._flawed.count
        try:
            yield from self._read(member, where)
        except TooLargeError:
            raise
        except InputError as error:
            if isinstance(error, _NothingError):
                aloud = (named or (expected and str(error) == _EMPTY)) and flaws == self._flawed.count
            elif isinstance(error, NoSpansError) and not named:
                aloud = expected
            elif not expected and (understood, spans) == (self._collector.understood, self.spans):
                aloud = True
            else:
                raise
            self._collector.strangers = strangers
            if aloud:
                self._passed_over.add(f"{where}: {error}")
            self._unremarkable = self._unremarkable or f"{where}: {error}"

    def _read(self, member: Member, where: str) -> Iterator[SpanBatch]:
        def warn(problem: str) -> None:
            self._flawed.add(f"{where} {problem}")

        if member.framed:
            return self._json(streams.as_text(self._messages(member.blocks, warn)), where, warn)
        head, blocks = streams.peek(member.blocks)
        if streams.is_protobuf(head):
            return self._json(self._protobuf(blocks), where, warn)
        named_as_lines = any(suffix in where.lower().rpartition("/")[2] for suffix in (".jsonl", ".ndjson"))
        text = streams.without_long_blanks(streams.as_text(blocks))
        text = streams.whole_json_lines(text, warn, named_as_lines=named_as_lines)
        head, text = streams.peek(text, _TELLING_BYTES)
        while len(head) >= _TELLING_BYTES and head.isspace():
            head, text = streams.peek((block for block in text if block.strip()), _TELLING_BYTES)
        return self._text(head, text, where, warn)

    def _text(self, head: bytes, text: Iterator[bytes], where: str, warn: Warn) -> Iterator[SpanBatch]:
        if not head.strip():
            list(text)  # it may have ended in an error
            raise _NothingError(_EMPTY)
        is_json = _is_json(head.lstrip())
        if not is_json and (header := find_span_header(head)):
            self._unreadable = self._unreadable or f"{where}: is a table of spans, but no row has a trace and a span id"
            yield from read_span_table(text, header, self._wanted, warn)
            return
        try:
            if is_printed(head, is_json):
                yield from self._json(printed_spans(text, warn), where, warn)
            elif is_json:
                yield from self._json(text, where, warn)
            else:
                self.sheets.append(read_sheet(text, self._ignored))
                self.notes += self.sheets[-1].notes
        except InputError as error:
            foreign = isinstance(error, NotATableError) or (is_json and not self._collector.account.documents)
            if foreign and (kind := describe_text(head)):
                raise NoSpansError(kind) from None
            raise

    def _json(self, blocks: Iterable[bytes], where: str, warn: Warn) -> Iterator[SpanBatch]:
        yield from self._collector.read(blocks)
        found = self._collector.account
        if found.documents:
            self._unreadable = self._unreadable or f"{where}: holds documents like spans, but none that can be read"
            for warning in dict.fromkeys(filter(None, [found.refusal, *found.warnings])):
                warn(warning)
        elif found.refusal:
            raise NoSpansError(found.refusal)
        elif found.stranger is not None:
            raise NoSpansError(describe_json(found.stranger))
        else:
            raise _NothingError(describe_json(found.companion) if found.companion else "is an answer without a span")

    def _protobuf(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        return map(self._transcoder.as_json, streams.protobuf_items(blocks))

    def _messages(self, messages: Iterator[bytes], warn: Warn) -> Iterator[bytes]:
        """As JSON lines."""
        whole = 0
        while True:
            try:
                message = next(messages, None)
            except CutShortError:
                if not whole:
                    raise
                warn("ends in the middle of a message, as it does while it is being written; that message was left out")
                return
            if message is None:
                return
            whole += 1
            yield message + b"\n" if message.startswith(b"{") else b"".join(self._protobuf([message]))


class _Some:
    """Keeps the first few of any number of remarks, and counts the rest."""

    def __init__(self, one: str, more: str) -> None:
        self.first: list[str] = []
        self._one, self._more, self.count = one, more, 0

    def add(self, remark: str) -> None:
        self.count += 1
        if self.count <= _NAMED_FILES:
            self.first.append(remark)

    def sentences(self) -> list[str]:
        more = self.count - len(self.first)
        return [self._one.format(remark) for remark in self.first] + [self._more.format(more)] * (more > 0)


def _is_json(start: bytes) -> bool:
    """A table's title may start with a bracket too."""
    return start[:1] == b"{" or (start[:1] == b"[" and start[1:1024].lstrip()[:1] in b'[{]"')
