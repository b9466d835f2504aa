"""Request classes: which requests belong together, and their SLO."""

import re
import unicodedata

from delagd.config.section import Section
from delagd.config.spans import RootSelector
from delagd.model.duration import Duration

_LONGEST_NAME = 200
_LABEL_NAME = re.compile(r"(?!__)[A-Za-z_][A-Za-z0-9_]*")
_TAKEN_LABELS = {"request_class", "pattern_id", "state", "description", "culprit"}
_TAKEN_LABELS |= {"job", "instance", "alertname", "alertstate", "le", "quantile"}


class RequestClass(Section, frozen=True, kw_only=True):
    name: str
    root: RootSelector
    slo: Duration
    """A request violates it when its root span lasts longer."""
    labels: dict[str, str] = {}
    """Carried into metrics and alerts."""

    def __post_init__(self) -> None:
        if not self.name.strip() or len(self.name) > _LONGEST_NAME:
            raise ValueError(f"name must be 1 to {_LONGEST_NAME} printable characters")
        if hidden := next((character for character in self.name if not character.isprintable()), None):
            described = f"{hidden!r} {unicodedata.name(hidden, '')}".strip()
            raise ValueError(f"name must be printable characters, but holds {described}")
        if not self.slo:
            raise ValueError("slo must be longer than 0s")
        for label in self.labels:
            if not _LABEL_NAME.fullmatch(label):
                raise ValueError(f"labels: {label!r} is not a Prometheus label name; use letters, digits and _")
            if label in _TAKEN_LABELS:
                raise ValueError(f"labels: {label!r} is set by delagd or Prometheus; choose another name")
