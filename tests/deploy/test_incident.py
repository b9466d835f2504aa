"""Today's rules and those of the first release, on today's metrics. Never edit the released file."""

from pathlib import Path

import pytest

from tests.support.incident import FIXED, LABELS, ONSET, incident_pages
from tests.support.monitoring import RULES
from tests.support.rule_trials import expect
from tests.support.scrapes import Scrape

RELEASED = Path(__file__).parent / "released" / "rules.yaml"


@pytest.mark.parametrize(
    ("rules", "names"),
    [(RELEASED, ["DelagdNewPattern"]), (RULES, ["DelagdNewPattern", "DelagdObjectiveMissed"])],
    ids=["released", "shipped"],
)
def test_an_incident_keeps_its_alerts_while_its_words_change_and_its_fix_ends_them(rules, names, tmp_path):
    pages = incident_pages()
    first, second = (Scrape(pages[window]).labels("pattern_explanation_info") for window in (ONSET, ONSET + 1))
    assert first != second
    cause = {"request_class": "home", "pattern_id": first[0]["pattern_id"], "culprit_service": "cart"}
    labels = LABELS | cause | {"job": "delagd", "severity": "warning", "alertstate": "firing"}
    alerts = [labels | {"alertname": name} for name in names]
    firing = 'ALERTS{alertstate="firing"}'
    checks = [(window, firing, alerts if ONSET <= window < FIXED else []) for window in range(len(pages))]
    expect(rules, pages, checks, tmp_path)
