"""Request classes: which requests belong together, and their SLO."""

from delagd.config.section import Section
from delagd.config.spans import RootSelector
from delagd.model.duration import Duration


class RequestClass(Section, frozen=True, kw_only=True):
    name: str
    root: RootSelector
    slo: Duration
    labels: dict[str, str] = {}
