"""Today's rules and those of the first release, on today's metrics. Never edit the released file."""

from pathlib import Path

import pytest

from tests.support.incident import FIXED, LABELS, ONSET, incident_pages
from tests.support.monitoring import RULES
from tests.support.rule_trials import expect
from tests.support.scrapes import Scrape

RELEASED = Path(__file__).parent / "released" / "rules.yaml"


@pytest.mark.parametrize(
    ("rules", "name", "subject"),
    [(RELEASED, "DelagdNewPattern", "pattern"), (RULES, "DelagdIncident", "incident")],
    ids=["released", "shipped"],
)
def test_an_incident_keeps_its_one_alert_while_its_words_change_and_its_fix_ends_it(rules, name, subject, tmp_path):
    pages = incident_pages()
    first, second = (Scrape(pages[window]).labels(f"{subject}_explanation_info") for window in (ONSET, ONSET + 1))
    assert first != second
    own = {key: value for key, value in first[0].items() if key in ("request_class", "pattern_id", "incident_id")}
    labels = LABELS | own | {"alertname": name, "culprit_service": "cart", "job": "delagd", "severity": "warning"}
    firing, alerts = 'ALERTS{alertstate="firing"}', [labels | {"alertstate": "firing"}]
    checks = [(window, firing, alerts if ONSET <= window < FIXED else []) for window in range(len(pages))]
    expect(rules, pages, checks, tmp_path)
