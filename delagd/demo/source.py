"""A source that plays the story, and reads it back as it would a page from Elasticsearch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import msgspec

from delagd.config.classes import RequestClass
from delagd.config.spans import SpanRules
from delagd.demo.story import ENDPOINTS, WINDOW
from delagd.execution.base import Executor
from delagd.formats import decode_page
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.simulation.documents import jaeger_documents
from delagd.simulation.traffic import Traffic, simulate
from delagd.sources.base import Enough
from delagd.traces.build import build_readings

_DRAWN_AT = datetime(2026, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class SimulatedSource:
    present: datetime
    """The end of the story's window 0."""

    def read(
        self, request_class: RequestClass, window: Window, executor: Executor, enough: Enough | None = None
    ) -> Reading:
        hits = [{"_source": msgspec.Raw(document)} for document in self.documents(request_class.name, window)]
        body = msgspec.json.encode({"timed_out": False, "hits": {"hits": hits}})
        rules = SpanRules()
        page = decode_page("jaeger", body, rules)
        (reading,) = build_readings([page.spans], rules, root=request_class.root, window=window).values()
        return reading

    def documents(self, name: str, window: Window) -> Iterator[bytes]:
        """Encoded one by one: holding them all as objects would keep the garbage collector busy for as long again."""
        place = self._place(window)
        releases = dict(each.release for each in ENDPOINTS[name].slowdowns if each.release and each.at(place).share)
        for document in jaeger_documents(self._traffic(name, window)):
            if version := releases.get(document["process"]["serviceName"]):
                for tag in document["process"]["tags"]:
                    if tag["key"] == "service.version":
                        tag["value"] = version
            yield msgspec.json.encode(document)

    def _place(self, window: Window) -> int:
        return (window.end - self.present) // WINDOW

    def _traffic(self, name: str, window: Window) -> Traffic:
        """Drawn by the window's place in the story, not by its date, so that every demo tells the same one."""
        endpoint, place = ENDPOINTS[name], self._place(window)
        faults = [slowdown.at(place) for slowdown in endpoint.slowdowns]
        start = _DRAWN_AT + place * WINDOW
        traffic = simulate(endpoint.system, endpoint.requests, faults=faults, start=start, length=WINDOW)
        shift = (window.start - start) // timedelta(microseconds=1)
        groups = [replace(group, start=group.start + shift, end=group.end + shift) for group in traffic.groups]
        return replace(traffic, groups=groups)
