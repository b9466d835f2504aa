"""Which classes there are: the listed ones, and one for each of the busiest endpoints that these leave."""

import hashlib
import re
import sqlite3
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import msgspec

from delagd.config.classes import LONGEST_NAME, AutoClassSettings, AutomaticClass, RequestClass
from delagd.config.settings import Settings
from delagd.config.spans import RootSelector
from delagd.daemon.slos import with_learned_slos
from delagd.history.notes import drop_notes, read_notes, write_notes
from delagd.model.text import printable
from delagd.model.window import Window

_TOPIC = "endpoints"
_HALF_LIFE = timedelta(hours=6)
_ADVANTAGE = 2
"""An endpoint must be so many times as busy to take another's place, or two alike would take turns."""
_MOST_WAITING = 5_000
"""So many of those that are left out keep their count of requests."""
_NAMED = 5


class Seen(NamedTuple):
    """An endpoint in one window."""

    service: str
    operation: str
    requests: float


class _Endpoint(msgspec.Struct):
    name: str
    service: str
    operation: str
    traffic: float
    """Its requests up to `seen_at`, the older ones counting less."""
    seen_at: datetime
    is_watched: bool = False


class LeftOut(NamedTuple):
    """The endpoints of one window that `auto_classes.limit` had no place for."""

    window: Window
    limit: int
    endpoints: int = 0
    requests: int = 0
    busiest: tuple[str, ...] = ()


def current_classes(connection: sqlite3.Connection, settings: Settings, at: datetime) -> list[RequestClass]:
    """With their learned SLOs. For a time in the past, also those that have retired since."""
    classes = list(settings.classes)
    if auto := settings.automatic:
        known = list(read_notes(connection, _TOPIC, _Endpoint).values())
        watched = [each for each in _ranked(known, settings, auto, at) if each.is_watched][: auto.limit]
        classes += [_class_for(each, auto) for each in sorted(watched, key=lambda each: each.name)]
    return with_learned_slos(connection, classes)


def admit(connection: sqlite3.Connection, settings: Settings, window: Window, seen: Iterable[Seen]) -> LeftOut:
    """Notes a window's endpoints, and gives the places to the busiest."""
    auto, known, requests = settings.automatic or AutoClassSettings(), read_notes(connection, _TOPIC, _Endpoint), {}
    for service, operation, count in seen:
        requests[name := class_name(f"{service}:{operation}")] = count
        endpoint = known.setdefault(name, _Endpoint(name, service, operation, count, window.end))
        if window.end > endpoint.seen_at:
            endpoint.traffic, endpoint.seen_at = _traffic(endpoint, window.end) + count, window.end
    ranked = _ranked(list(known.values()), settings, auto, window.end)
    for place, endpoint in enumerate(ranked):
        endpoint.is_watched = place < auto.limit
    waiting = ranked[auto.limit :]
    forgotten_until = window.end - max(settings.history.retention, auto.retire_after)
    kept = {name: each for name, each in known.items() if each.is_watched and each.seen_at > forgotten_until}
    kept |= {each.name: each for each in ranked[: auto.limit + _MOST_WAITING]}
    drop_notes(connection, _TOPIC, known.keys() - kept.keys())
    write_notes(connection, _TOPIC, kept)
    names = sorted((each.name for each in waiting if each.name in requests), key=lambda name: -requests[name])
    return LeftOut(window, auto.limit, len(names), round(sum(requests[name] for name in names)), tuple(names[:_NAMED]))


def _class_for(endpoint: _Endpoint, auto: AutoClassSettings) -> AutomaticClass:
    root = RootSelector(service=endpoint.service, operation=endpoint.operation)
    return AutomaticClass(name=endpoint.name, root=root, slo=auto.slo, objective=auto.objective, labels=auto.labels)


def _ranked(
    endpoints: Sequence[_Endpoint], settings: Settings, auto: AutoClassSettings, at: datetime
) -> list[_Endpoint]:
    """Those that could have a class, by their claim to one. Time goes by the spans, so an outage retires none."""
    if not endpoints:
        return []
    newest = max(each.seen_at for each in endpoints)
    retired_until, is_listed = min(newest, at) - auto.retire_after, _listed(settings.classes)
    able = [
        each for each in endpoints if each.seen_at > retired_until and auto.admits(each.name) and not is_listed(each)
    ]
    return sorted(able, key=lambda each: (-_traffic(each, newest) * (_ADVANTAGE if each.is_watched else 1), each.name))


def _traffic(endpoint: _Endpoint, at: datetime) -> float:
    return float(endpoint.traffic * 0.5 ** ((at - endpoint.seen_at) / _HALF_LIFE))


def _listed(classes: Sequence[RequestClass]) -> Callable[[_Endpoint], bool]:
    """A class that was listed after its endpoint was found takes over at once."""
    names, whole = {each.name for each in classes}, [each.root for each in classes if not each.root.tag_keys]
    exact = {(root.service, root.operation) for root in whole}
    wide = [root for root in whole if root.operation is None]

    def is_listed(endpoint: _Endpoint) -> bool:
        service, operation = endpoint.service, endpoint.operation
        patterns = (root.operation_pattern or ".*" for root in wide if root.service == service)
        is_named = endpoint.name in names or (service, operation) in exact
        return is_named or any(re.fullmatch(pattern, operation) for pattern in patterns)

    return is_listed


def class_name(rpc: str) -> str:
    """Spans may hold any name, and a class only a short and printable one."""
    name = printable(rpc)
    if name == rpc and len(name) <= LONGEST_NAME:
        return name
    mark = "~" + hashlib.blake2s(rpc.encode(errors="replace"), digest_size=4).hexdigest()
    return name[: LONGEST_NAME - len(mark)] + mark
