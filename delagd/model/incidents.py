"""An incident: one service's trouble, over time and classes. These types are its JSON, and what history stores."""

from datetime import datetime

import msgspec

from delagd.model.results import Change, Example, Notice, Pattern
from delagd.model.trails import Trouble


class Stage(msgspec.Struct, frozen=True):
    """A part of an incident in which its trouble was of one kind. Stages of different kinds may overlap."""

    kind: Trouble
    start: datetime
    end: datetime | None
    requests: int
    violations: int


class Toll(msgspec.Struct, frozen=True):
    """What an incident did to one class."""

    request_class: str = msgspec.field(name="class")
    requests: int
    violations: int


class Point(msgspec.Struct, frozen=True):
    """The requests of an incident's classes that went through its service, and ended in one step of time."""

    start: datetime
    requests: int
    struck: int
    violations: int
    added_ms: float
    """The mean for a struck request."""


class Release(msgspec.Struct, frozen=True):
    """A version of the service at fault that the baseline did not have."""

    version: str
    first_seen: datetime


class Surge(msgspec.Struct, frozen=True):
    """A class whose traffic through the service rose with the incident. Rates are requests a minute."""

    request_class: str = msgspec.field(name="class")
    before: float
    during: float


class Stretch(msgspec.Struct, frozen=True, kw_only=True):
    """The window and class in which an incident did the most harm, with what the analysis said of it."""

    request_class: str = msgspec.field(name="class")
    start: datetime
    end: datetime
    slo_ms: float
    requests: int
    violations: int
    changes: tuple[Change, ...] = ()
    cause: Pattern | None = None
    """Like `changes`, it is missing where only many windows or classes together showed the incident."""
    notices: tuple[Notice, ...] = ()
    examples: tuple[Example, ...] = ()
    """Struck requests, the slowest first."""


class Incident(msgspec.Struct, frozen=True, kw_only=True):
    id: str
    service: str | None
    """None where no one service is at fault."""
    kind: Trouble
    """`failures` once any stage was."""
    summary: str
    """What happened and where, in plain sentences, without times or totals."""
    start: datetime
    end: datetime | None
    """None while it lasts."""
    classes: tuple[str, ...]
    """The most harmed first."""
    patterns: tuple[str, ...]
    """The ids of its causes."""
    requests: int
    """Those that it struck."""
    violations: int
    """Those that missed the SLO or failed because of it."""
    alerted: bool
    """It did enough harm to alert."""
    alerted_classes: tuple[str, ...] = ()
    """`classes` as they were when it first alerted. An alert takes its labels from them, so they never change."""
    last_struck: datetime
    """If it is open and this is long ago, too few requests have come since to show that it is over."""
    accepted: bool = False
    """It ended by becoming usual: it was accepted, or it lasted."""
    stages: tuple[Stage, ...] = ()
    tolls: tuple[Toll, ...] = ()
    """In the order of `classes`."""
    releases: tuple[Release, ...] = ()
    surges: tuple[Surge, ...] = ()
    example: Example | None = None
    """A slow or failed trace of its worst stretch."""


class Record(msgspec.Struct, frozen=True):
    """All that is kept of an incident, for a post-mortem after its spans are gone."""

    incident: Incident
    step_seconds: int
    series: tuple[Point, ...]
    """Oldest first, over its whole time and some minutes around it. A step without requests has no point."""
    worst: Stretch | None
