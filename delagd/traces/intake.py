"""Gives the texts of many batches common numbers, so that their spans become records of one size."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from math import inf

import numpy as np

from delagd.config.spans import SpanRules
from delagd.traces.arrays import Spans, distinct
from delagd.traces.attributes import as_numbers
from delagd.traces.batch import Coded, Codes, SpanBatch
from delagd.traces.naming import OTHER, Namer
from delagd.traces.roots import trace_key

MOST_TEXTS = 200_000
"""Bounds memory when a name or a tag is different in every span."""


def record_type(attributes: int, numbers: int = 0) -> np.dtype[np.void]:
    """The columns of a SpanBatch. `spelling` is that of the trace's id, and `tags` is left for `Matcher.tags_held`."""
    return np.dtype(
        [
            *[(name, np.uint64) for name in ("span_id", "parent_id")],
            *[(name, np.float64) for name in ("start", "duration")],
            ("numbers", np.float64, (numbers,)),
            *[(name, np.int32) for name in ("trace", "spelling", "calls", "service", "operation", "address")],
            ("target", np.int32),
            ("weight", np.float32),
            ("attributes", np.int32, (attributes,)),
            ("tags", np.uint16),
            *[(name, np.uint8) for name in ("kind", "flags")],
        ]
    )


class Vocabulary:
    """Numbers texts from 1. When it is full, all new ones become `overflow`."""

    def __init__(self, overflow: str = "", *, bounded: bool = True) -> None:
        self.texts = list(dict.fromkeys(("", overflow)))
        self.overflowed = False
        self._numbers = {text: place for place, text in enumerate(self.texts)}
        self._overflow = self._numbers[overflow]
        self._most = MOST_TEXTS + len(self.texts) if bounded else inf

    def numbers(self, texts: Iterable[str]) -> Codes:
        known = self._numbers
        return np.array([known[text] if text in known else self._add(text) for text in texts], dtype=np.int32)

    def recode(self, column: Coded) -> Codes | int:
        return self.numbers(column.texts)[column.codes] if len(column.texts) > 1 else 0

    def _add(self, text: str) -> int:
        if len(self.texts) >= self._most:
            self.overflowed = True
            return self._overflow
        self._numbers[text] = len(self.texts)
        self.texts.append(text)
        return len(self.texts) - 1


class Intake:
    def __init__(self, rules: SpanRules) -> None:
        self.services = Vocabulary(OTHER)
        self.operations = Vocabulary(OTHER)
        self.targets = Vocabulary()
        self.attributes = [Vocabulary() for _ in rules.attribute_keys]
        self.traces = Vocabulary(bounded=False)
        """By `trace_key`."""
        self.spellings = Vocabulary(bounded=False)
        self.own_keys = list(dict.fromkeys(rules.attributes))
        """The keys of the last attributes. Only these may be numbers: a version or a status is no quantity."""
        self.record = record_type(len(self.attributes), len(self.own_keys))
        self._has_words = [True] * (len(self.attributes) - len(self.own_keys)) + [False] * len(self.own_keys)
        self._addresses = Vocabulary()
        self.rules = rules
        self._namer = Namer(rules)

    def records(self, batch: SpanBatch) -> Spans:
        spans = np.zeros(len(batch), dtype=self.record)
        for name in ("span_id", "parent_id", "start", "duration", "calls", "kind", "flags"):
            spans[name] = getattr(batch, name)
        keys = (trace_key(trace_id, self.rules) for trace_id in batch.trace.texts[1:])
        spans["trace"] = self.traces.numbers(["", *keys])[batch.trace.codes]
        spans["spelling"] = self.spellings.recode(batch.trace)
        spans["service"] = self.services.recode(batch.service)
        spans["operation"] = self._operations(batch)
        spans["address"] = self._addresses.recode(batch.address)
        spans["target"] = 0 if batch.target is None else self.targets.recode(batch.target)
        spans["weight"] = 1 if batch.weight is None else batch.weight
        for place, (vocabulary, column) in enumerate(zip(self.attributes, batch.attributes, strict=True)):
            spans["attributes"][:, place] = vocabulary.recode(column)
        for own, place in enumerate(range(-len(self.own_keys), 0)):
            spans["numbers"][:, own] = values = as_numbers(batch.attributes[place])
            self._has_words[place] |= bool((np.isnan(values) & (batch.attributes[place].codes > 0)).any())
        return spans

    def lost_values(self) -> int:
        """How many attributes had more values than are kept. Numbers need no vocabulary."""
        return sum(each.overflowed and words for each, words in zip(self.attributes, self._has_words, strict=True))

    def cut_ids(self, spellings: Sequence[int]) -> int:
        """How many of these traces have the low half of their id in common with another."""
        return sum(self._low_halves[self.spellings.texts[code][-16:].lstrip("0")] > 1 for code in spellings)

    @cached_property
    def _low_halves(self) -> Counter[str]:
        return Counter(key[-16:].lstrip("0") for key in self.traces.texts[1:])

    def _operations(self, batch: SpanBatch) -> Codes:
        operations, services, routes = batch.operation, batch.service, batch.route
        route_codes = routes.codes if self.rules.append_route else np.zeros_like(routes.codes)
        places, combinations = distinct(operations.codes, services.codes, route_codes)
        names = (
            self._namer.rewrite(operations.texts[operation], services.texts[service], routes.texts[route])
            for operation, service, route in combinations
        )
        return self.operations.numbers(names)[places]
