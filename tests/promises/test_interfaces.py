"""What users wrote for a release still works. Each folder here is named after a release's commit; never edit one."""

import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import delagd
from delagd.cli.main import cli
from delagd.config.loader import load_settings
from delagd.simulation.shop import SHOP
from delagd.simulation.traffic import simulate
from tests.promises.answers import FAULTS, shape, write_spans
from tests.support.incident import FIXED, LABELS, ONSET, incident_pages
from tests.support.rule_trials import expect
from tests.support.scrapes import Scrape

HERE = Path(__file__).parent
RELEASES = "06fe373", "471ed0b"


@pytest.mark.parametrize("name", ["example.yaml", "full.yaml", "dask.yaml"])
@pytest.mark.parametrize("release", RELEASES)
def test_its_configurations_load_with_their_classes_and_no_others(release, name, tmp_path):
    settings = load_settings(Path(shutil.copy(HERE / release / name, tmp_path)))
    assert (len(settings.classes) > 0, settings.automatic) == (True, None)


@pytest.mark.parametrize("release", RELEASES)
def test_its_answers_have_every_key_that_they_had_with_the_same_type(release, tmp_path, monkeypatch):
    recorded, traffic = json.loads((HERE / release / "answers.json").read_text()), simulate(SHOP, 400, faults=FAULTS)
    assert set(recorded.pop("detect")) - shape(delagd.detect(traffic.times, traffic.latency, 250).to_dict()) == set()
    write_spans(tmp_path)
    monkeypatch.chdir(tmp_path)
    for command, then in recorded.items():
        printed = CliRunner().invoke(cli, command.split(), catch_exceptions=False)
        assert (printed.exit_code, set(then) - shape(json.loads(printed.stdout))) == (0, set())


def test_the_second_releases_rules_alert_on_todays_metrics_and_resolve(tmp_path):
    """Those of the first are in tests/deploy."""
    pages = incident_pages()
    (cause,) = Scrape(pages[ONSET]).labels("pattern_explanation_info")
    labels = LABELS | {"request_class": "home", "pattern_id": cause["pattern_id"], "culprit_service": "cart"}
    labels |= {"job": "delagd", "severity": "warning", "alertstate": "firing"}
    alerts = [labels | {"alertname": name} for name in ("DelagdNewPattern", "DelagdObjectiveMissed")]
    firing = 'ALERTS{alertstate="firing"}'
    checks = [(window, firing, alerts if ONSET <= window < FIXED else []) for window in range(len(pages))]
    expect(HERE / "471ed0b" / "rules.yaml", pages, checks, tmp_path)
