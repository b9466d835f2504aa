"""Renders the templates. A page is one document: no script, and nothing that loads from anywhere."""

import hashlib
from base64 import b64encode
from collections.abc import Iterator
from importlib.resources import files
from itertools import zip_longest

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from delagd.model.predicates import RangePredicate
from delagd.model.results import Comparison, Pattern
from delagd.model.text import printable
from delagd.report import charts, figures, incident_phrases, phrases, suspects, tree
from delagd.report.links import trace_link

_STYLESHEET = (files("delagd.report") / "templates" / "style.css").read_text(encoding="utf-8")
_STYLESHEET_HASH = b64encode(hashlib.sha256(_STYLESHEET.encode()).digest()).decode()

CONTENT_POLICY = (
    f"default-src 'none'; style-src 'sha256-{_STYLESHEET_HASH}'; img-src data:; base-uri 'none'; form-action 'self'"
)


def render(template: str, **values: object) -> str:
    return _ENVIRONMENT.get_template(template).render(values)


def _inert(value: object) -> object:
    """Escaping stops markup, but not a direction override that would reverse the text after a name."""
    return printable(value, keep_lines=True) if type(value) is str and not value.isprintable() else value


def _with_ranges(pattern: Pattern) -> Iterator[tuple[Comparison, RangePredicate | None]]:
    """Each comparison with the predicate that it illustrates; the culprit's may have none."""
    comparisons = pattern.explanation.comparisons if pattern.explanation else ()
    ranges = [predicate for predicate in pattern.predicates if isinstance(predicate, RangePredicate)]
    return zip_longest(comparisons, ranges[: len(comparisons)])


_ENVIRONMENT = Environment(
    loader=PackageLoader("delagd.report"),
    autoescape=True,
    finalize=_inert,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
    auto_reload=False,
)
_ENVIRONMENT.globals.update(
    content_policy=Markup(CONTENT_POLICY),
    stylesheet=Markup(_STYLESHEET),
    figures=figures,
    phrases=phrases,
    suspects=suspects,
    incident_phrases=incident_phrases,
    IncidentChart=charts.IncidentChart,
    TimelineChart=charts.TimelineChart,
    HistogramChart=charts.HistogramChart,
    folded=tree.folded,
    with_ranges=_with_ranges,
    trace_link=trace_link,
)
