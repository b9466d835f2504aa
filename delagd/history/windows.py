"""What a run asks of history before a window, and the one transaction that stores the window for all classes."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.config.timetable import Timetable
from delagd.history import journal
from delagd.history.baselines import read_blocks, read_references, store_lesson
from delagd.history.blocks import DAY, DAYS_FOR_A_HABIT, FOUNDING_ROWS, STRIDE
from delagd.history.chronicle import Revision, call_off, publish
from delagd.history.database import History
from delagd.history.evidence import BIN, NO_BINS, Bins
from delagd.history.examining import Findings, Past, Report
from delagd.history.incidents import open_incidents, read_incidents
from delagd.history.patterns import mark_usual, read_tracked, store_sightings
from delagd.history.records import Scene
from delagd.history.rows import add_class, class_id, insert, to_json, to_seconds, to_time
from delagd.history.states import State
from delagd.history.views import Run
from delagd.model.incidents import Incident
from delagd.model.window import Window

_JUST_BEFORE = 8
"""A class without a baseline reads so many windows in a row, and older ones a stride apart."""


@dataclass
class News:
    runs: dict[str, Run] = field(default_factory=dict)
    states: dict[str, Mapping[str, State]] = field(default_factory=dict)
    """By class, the causes whose state is news."""
    opened: list[Incident] = field(default_factory=list)
    ended: list[Incident] = field(default_factory=list)


def recall(
    connection: sqlite3.Connection, settings: Settings, classes: Iterable[RequestClass], window: Window
) -> list[Past]:
    since, end, usual_after = _since(settings, window), to_seconds(window.end), settings.baseline.usual_after
    striking = defaultdict(set)
    for incident in read_incidents(connection, window.start):
        # One that has lasted no longer keeps its windows out of the baseline.
        if incident.start < window.end and window.start < incident.start + usual_after:
            for name in incident.classes:
                striking[name].add(incident.service or "")
    pasts = []
    for each in classes:
        owner = class_id(connection, each)
        references, profiles = read_references(connection, owner, since, end, usual_after)
        tracked = () if owner is None else read_tracked(connection, owner, end, settings.trends)
        rules = settings.detection, settings.trends.min_requests
        pasts.append(Past(each, window, since, *rules, references, profiles, tracked, frozenset(striking[each.name])))
    return pasts


def store_window(
    history: History, settings: Settings, window: Window, reports: Sequence[Report], now: datetime
) -> News:
    """Takes any of the classes, and replaces what the window had of them."""
    news, end = News(), to_seconds(window.end)
    by_class: dict[int, Findings] = {}
    with history.writing() as connection:
        for report in reports:
            findings, name = report.findings, report.findings.request_class.name
            owner = add_class(connection, findings.request_class)
            store_lesson(connection, owner, findings.lesson)
            if not isinstance(findings, Findings):
                continue
            account = report.spans, report.dropped, report.repaired, report.warnings, report.stage_seconds, report.cost
            by_class[owner], news.runs[name] = (
                findings,
                Run(window, now, findings.enough_traffic, findings.result, *account),
            )
            news.states[name] = {}
            if not _is_rolled_up(connection, owner, window):
                _store_run(connection, owner, news.runs[name], findings)
                mark_usual(connection, findings.lasted)
                news.states[name] = store_sightings(
                    connection, owner, end, findings.sightings, settings.trends, enough_traffic=findings.enough_traffic
                )
        revisions = _follow_incidents(connection, _since(settings, window), window, by_class, now) if by_class else []
    for old, new in revisions:
        news.opened += [new] if old is None else []
        news.ended += [new] if new.end and (old is None or old.end is None) else []
    return news


def stored_requests(
    connection: sqlite3.Connection, classes: Iterable[RequestClass], window: Window
) -> dict[str, int | None]:
    """Of the classes that have the window; None where it is rolled up. One judged by another fixed SLO is left out."""
    found: dict[str, int | None] = {}
    for each in classes:
        owner = class_id(connection, each)
        query = "SELECT requests, slo_ms FROM windows WHERE class_id = ? AND window_end = ?"
        row = connection.execute(query, (owner, to_seconds(window.end))).fetchone()
        if _is_rolled_up(connection, owner, window):
            found[each.name] = None
        elif row is not None and (row[1] == each.slo.ms or each.slo_percentile is not None):
            found[each.name] = row[0]
    return found


def stored_until(connection: sqlite3.Connection, classes: Iterable[RequestClass]) -> dict[str, datetime]:
    """The end of the newest window of each class that has one."""
    query = "SELECT max(window_end) FROM windows WHERE class_id = ?"
    ends = {each.name: connection.execute(query, (class_id(connection, each),)).fetchone()[0] for each in classes}
    return {name: to_time(end) for name, end in ends.items() if end is not None}


def windows_for_baseline(
    connection: sqlite3.Connection, classes: Iterable[RequestClass], window: Window, timetable: Timetable
) -> list[tuple[Window, list[RequestClass]]]:
    """The earlier windows that would give this one a baseline, oldest first, each with the classes that lack it."""
    wanted = set(timetable.before(window, _JUST_BEFORE))
    mark = window.end - timedelta(seconds=to_seconds(window.end) % STRIDE)
    for strides in range(DAYS_FOR_A_HABIT * DAY // STRIDE + 2):
        wanted.add(timetable.first_from(mark - timedelta(seconds=strides * STRIDE)))
    ends = {to_seconds(each.end): each for each in wanted if each.end < window.end}
    lacking: dict[int, list[RequestClass]] = defaultdict(list)
    for request_class in classes:
        blocks = read_blocks(connection, class_id(connection, request_class))
        usual = [each for each in blocks if each.outcome == "same" and each.start < to_seconds(window.start)]
        is_founded = sum(each.rows for each in usual) >= FOUNDING_ROWS
        if not (is_founded and usual[0].start < max(ends) - STRIDE):
            for end in ends:
                if not any(each.start < end <= each.end for each in blocks):
                    lacking[end].append(request_class)
    return [(ends[end], lacking[end]) for end in sorted(lacking)]


def _since(settings: Settings, window: Window) -> int:
    """Where windows overlap, a request counts in the first that holds it."""
    if settings.schedule.window is None:
        return to_seconds(window.start)
    return to_seconds(max(window.start, next(Timetable(settings.schedule).before(window, 1)).end))


def _is_rolled_up(connection: sqlite3.Connection, owner: int | None, window: Window) -> bool:
    row = connection.execute(
        "SELECT parts > 1 AND window_start <= ? FROM windows WHERE class_id = ? AND window_end >= ?"
        " ORDER BY window_end",
        (to_seconds(window.start), owner, to_seconds(window.end)),
    ).fetchone()
    return bool(row and row[0])


def _store_run(connection: sqlite3.Connection, owner: int, run: Run, findings: Findings) -> None:
    result, start, end = run.result, to_seconds(run.window.start), to_seconds(run.window.end)
    times = {"window_start": start, "window_end": end, "finished_at": to_seconds(run.finished_at)}
    figures = ("slo_ms", "requests", "violations", "analyzed_requests", "precision", "recall", "f1")
    row = {each: getattr(result, each) for each in figures} | {"idle_seconds": findings.idle_seconds}
    insert(connection, "windows", class_id=owner, enough_traffic=run.enough_traffic, **times | row)
    connection.execute("INSERT OR IGNORE INTO marks (class_id) VALUES (?)", (owner,))
    connection.execute("UPDATE marks SET rolled_until = ?2 WHERE class_id = ?1 AND rolled_until > ?2", (owner, start))
    connection.execute("UPDATE classes SET revision = random() WHERE id = ?", (owner,))
    # A window that a wrong clock has put in the future must not hide this one.
    later = "SELECT 1 FROM windows WHERE class_id = ? AND window_end > ? AND window_end <= ?"
    if connection.execute(later, (owner, end, times["finished_at"])).fetchone():
        if result.requests:
            connection.execute("UPDATE marks SET busy_until = max(busy_until, ?) WHERE class_id = ?", (end, owner))
        return
    if result.requests:
        update = "UPDATE marks SET busy_until = ?, profile = ?, busy_run = NULL WHERE class_id = ?"
        connection.execute(update, (end, findings.profile, owner))
    else:
        connection.execute(
            "UPDATE marks SET busy_run = (SELECT last_run FROM classes WHERE id = class_id)"
            " WHERE class_id = ? AND busy_until AND busy_run IS NULL",
            (owner,),
        )
    connection.execute("UPDATE classes SET last_run = ? WHERE id = ?", (to_json(run), owner))


def _follow_incidents(
    connection: sqlite3.Connection, since: int, window: Window, findings: Mapping[int, Findings], now: datetime
) -> list[Revision]:
    span, bins = (since, to_seconds(window.end)), _by_service(findings)
    revisions: list[Revision] = []
    for incident in open_incidents(connection):
        service = incident.service or ""
        if spared := [owner for owner, each in findings.items() if service in each.lesson.became_usual]:
            revisions.append((incident, call_off(connection, incident, spared, accepted=True)))
    replays = {
        service: journal.enter(connection, service, span, bins.get(service, NO_BINS), findings, to_seconds(now))
        for service in sorted(bins.keys() | journal.services_in(connection, span[1]))
    }
    return revisions + publish(connection, replays, Scene(window, findings, bins))


def _by_service(findings: Mapping[int, Findings]) -> dict[str, Bins]:
    parts: dict[str, dict[int, bytes]] = defaultdict(dict)
    for owner, each in findings.items():
        for service, content in each.bins.items():
            parts[service][owner] = content
    joined = {}
    for service, by_class in parts.items():
        joined[service] = bins = np.frombuffer(bytearray().join(by_class.values()), BIN)
        bins["class_id"] = np.repeat(list(by_class), [len(each) // BIN.itemsize for each in by_class.values()])
    return joined
