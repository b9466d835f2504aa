"""Finds the requests of many classes among spans, as far as each span alone can tell."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from delagd.config.classes import RequestClass
from delagd.config.sample import SampleSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.model.table import CLIENT_SUFFIX, Mask
from delagd.model.window import Window
from delagd.traces.arrays import distinct
from delagd.traces.batch import FAILED, ZIPKIN, SpanBatch, SpanKind
from delagd.traces.naming import CALLING_KINDS, UNKNOWN, Namer, rpc_name
from delagd.traces.roots import Matcher, starts_in, trace_key, tracer_weights

Place = Literal["root", "orphan", "inner"]
"""An orphan names a parent that was never stored, in a trace without a root. Any other with a parent is inner."""

_PLACES: tuple[Place, ...] = ("root", "orphan", "inner")


class Name(NamedTuple):
    service: str
    operation: str
    """After rewriting."""
    rpc: str
    stored: str
    """The operation as the store has it."""
    route: str


class Request(msgspec.Struct, gc=False):
    """One span, as a request of one class."""

    owner: str | None
    """The class's name, or None for a root that no class takes."""
    name: Name
    place: Place
    trace_id: str
    span_id: int
    start_us: float
    latency_ms: float
    """0 when the span does not say."""
    failed: bool
    tracer_weight: float = 1.0
    """How many requests a stored one stands for, by the tracer's own sampling."""
    weight: float = 1.0
    """How many stored requests it stands for."""
    estimated: bool = False
    """Whether the weights of its class only estimate how many are stored."""

    def key(self, rules: SpanRules) -> tuple[str, int]:
        return trace_key(self.trace_id, rules), self.span_id

    def counts(self, rules: SpanRules) -> bool:
        """Whether it will make a row."""
        return self.place == "root" or (self.place == "orphan" and rules.orphan_roots)


class _AnyRoot(RootSelector, frozen=True, kw_only=True):
    keys: tuple[str, ...]

    @property
    def tag_keys(self) -> tuple[str, ...]:
        return self.keys


def with_tag_keys(keys: Iterable[str]) -> RootSelector:
    """For decoders, which take from a selector only the keys of its tags."""
    return _AnyRoot(service=UNKNOWN, keys=tuple(sorted(set(keys))))


class Search:
    """What one read wants of a store: the requests of some classes that start in a window, and perhaps all others."""

    def __init__(
        self,
        window: Window,
        rules: SpanRules,
        classes: Sequence[RequestClass] = (),
        *,
        endpoints: bool = False,
        sample: SampleSettings | None = None,
        every_tag: bool = False,
    ) -> None:
        self.every_tag = every_tag
        """Whether the keys of all tags are of interest, and not only those that the rules and the classes name."""
        self.window, self.rules, self.sample = window, rules, sample or SampleSettings()
        self.classes = [each for each in classes if not each.automatic]
        """The listed ones. Automatic classes are found among the roots that these leave."""
        self.all_roots = endpoints or len(self.classes) < len(classes)
        """Whether those roots are wanted too."""
        self.slos = {
            f"{each.root.service}:{each.root.operation}" if each.automatic else each.name: each.slo.ms
            for each in classes
        }
        """In ms, by the name of a listed class or the RPC of an automatic one."""
        self.decoding = with_tag_keys(key for each in self.classes for key in each.root.tag_keys)
        self._namer = Namer(rules)
        self._matchers = {each.name: Matcher(each.root, rules) for each in self.classes}
        self._by_name: defaultdict[str, list[RequestClass]] = defaultdict(list)
        for each in self.classes:
            for name in self._names_of(each.root):
                self._by_name[name.lower()].append(each)

    def requests_in(self, batch: SpanBatch, weight: float = 1.0, orphans: Mask | None = None) -> list[Request]:
        """`weight` is how many stored spans each stands for. `orphans` marks those that are."""
        parentless = (batch.parent_id == 0) | (batch.parent_id == batch.span_id)
        place = np.where(parentless, 0, 2 if orphans is None else 2 - orphans)
        rows = np.flatnonzero(starts_in(self.window, batch.start))
        if not len(rows):
            return []
        columns = (batch.service.codes, batch.operation.codes, batch.route.codes, batch.kind, batch.flags & ZIPKIN)
        group, groups = distinct(*(column[rows] for column in (*columns, place)))
        names, takers = [], []
        for service, operation, route, kind, lowered, where in groups:
            texts = batch.service.texts[service], batch.operation.texts[operation], batch.route.texts[route]
            names.append(self.name_of(*texts, kind))
            takers.append(list(self.takers(names[-1], kind, lowered > 0, _PLACES[where])))
        wanted = np.array([bool(found) or each[-1] < 2 for found, each in zip(takers, groups, strict=True)])[group]
        rows, group = rows[wanted], group[wanted]

        @cache
        def has_tags(name: str) -> Mask:
            matcher = self._matchers[name]
            held: Mask = matcher.tags_held(batch) & matcher.own_tags == matcher.own_tags
            return held

        latency_ms, failed = np.nan_to_num(batch.duration) / 1000, batch.flags & FAILED > 0
        facts = batch.span_id, batch.start, latency_ms, failed, tracer_weights(batch, self.rules)
        requests = []
        for row, number, trace, *known in zip(
            rows.tolist(), group.tolist(), *(each[rows].tolist() for each in (batch.trace.codes, *facts)), strict=True
        ):
            where = _PLACES[groups[number][-1]]
            owners: list[tuple[str | None, Place]] = [
                (each.name, "root" if each.root.anywhere else where)
                for each in takers[number]
                if not (each.root.tags or each.root.tag_patterns) or has_tags(each.name)[row]
            ]
            for owner, stands in owners or ([(None, where)] if where != "inner" else []):
                request = Request(owner, names[number], stands, batch.trace.texts[trace], *known)
                request.weight, request.estimated = weight, weight != 1
                requests.append(request)
        return requests

    def distinct(self, requests: Iterable[Request]) -> list[Request]:
        """Each span once for each of its classes. Of copies and fragments the most telling one stays."""
        order = sorted(requests, key=lambda each: (each.owner is None, each.start_us, -each.latency_ms, each.name))
        kept: dict[tuple[str | None, tuple[str, int]], Request] = {}
        owned = set()
        for request in order:
            key = request.key(self.rules)
            if request.owner is not None or key not in owned:
                kept.setdefault((request.owner, key), request)
            if request.owner is not None and request.place != "inner":
                owned.add(key)
        return list(kept.values())

    def holders(self, batch: SpanBatch, key: str, value: str) -> set[str]:
        """The keys of the traces in which a span has the tag."""
        codes, texts = batch.root_tags[key]
        traces = np.unique(batch.trace.codes[np.array([text == value for text in texts])[codes]])
        return {trace_key(batch.trace.texts[code], self.rules) for code in traces.tolist()}

    def with_span_tags(self, requests: list[Request], holders: Mapping[tuple[str, str], set[str]]) -> list[Request]:
        """Takes from each class the requests whose trace lacks one of its `span_tags`, as far as `holders` knows."""
        needed = {
            each.name: [holders[tag] for tag in each.root.span_tags.items() if tag in holders] for each in self.classes
        }
        for request in requests if holders else ():
            if request.owner and not all(request.key(self.rules)[0] in traces for traces in needed[request.owner]):
                request.owner = None
        return [request for request in requests if request.owner or request.place != "inner"]

    def wants(self, request: Request) -> bool:
        return request.owner is not None or self.all_roots

    def slo_ms(self, request: Request) -> float:
        """0 where there is none yet."""
        return self.slos.get(request.owner or request.name.rpc, 0)

    def takers(self, name: Name, kind: int, lowered: bool, place: Place) -> Iterator[RequestClass]:
        """The classes that such a span fits, if it has their tags."""
        keys = (rpc_name(name.service, name.operation, False).lower(), name.service.lower())
        for each in (each for key in keys for each in self._by_name.get(key, ())):
            root, matcher = each.root, self._matchers[each.name]
            top = place == "root" or (place == "orphan" and not root.anywhere)
            if not matcher.named(name.service, name.operation, kind in CALLING_KINDS, lowered, top=top):
                continue
            if top or (
                (root.anywhere or root.operation or root.operation_pattern)
                and matcher.may_begin(np.array([kind], np.uint8), np.array([False]))[0]
            ):
                yield each

    def name_of(self, service: str, stored: str, route: str, kind: int = SpanKind.SERVER) -> Name:
        name = self._namer.rewrite(stored, service, route)
        return Name(service or UNKNOWN, name or UNKNOWN, rpc_name(service, name, kind in CALLING_KINDS), stored, route)

    def _names_of(self, root: RootSelector) -> set[str]:
        """Spares each span a trial against every class."""
        if root.operation is None:
            return {root.service}
        written = {root.operation, root.operation.removesuffix(CLIENT_SUFFIX)}
        rewritten = {self._namer.rewrite(each, root.service) for each in written}
        return {rpc_name(root.service, each, False).lower() for each in written | rewritten}
