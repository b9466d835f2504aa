import re

import pytest
import yaml

from tests.support.monitoring import DEPLOY, ROUTES, RULES, alertmanager, api, succeed

ALERTS = {
    rule["alert"]: rule
    for group in yaml.safe_load(RULES.read_text())["groups"]
    for rule in group["rules"]
    if "alert" in rule
}
MANUAL = (DEPLOY.parent / "docs" / "alerts.md").read_text()
ABOUT_REQUESTS = {"DelagdNewPattern", "DelagdPatternRegressed", "DelagdUnexplainedViolations"}


@pytest.mark.parametrize("cases", ["results.yaml", "health.yaml"])
def test_the_rules_pass_their_unit_tests(cases):
    assert "SUCCESS" in succeed("promtool", "test", "rules", RULES.parent / "tests" / cases)


def test_every_alert_has_a_unit_test():
    cases = "".join(path.read_text() for path in (RULES.parent / "tests").iterdir())
    assert set(re.findall(r'alertname="(\w+)"', cases)) == set(ALERTS)


def test_every_alert_links_to_its_own_runbook_entry():
    headings = re.findall(r"^### (\w+)$", MANUAL, re.MULTILINE)
    links = {name: rule["annotations"]["runbook_url"].rpartition("/")[2] for name, rule in ALERTS.items()}
    assert links == {name: f"alerts.md#{name.lower()}" for name in headings}


def test_amtool_accepts_the_routes():
    assert "SUCCESS" in succeed("amtool", "check-config", ROUTES)


@pytest.mark.parametrize("name", ALERTS)
def test_alerts_on_requests_go_by_severity_and_the_others_to_whoever_runs_delagd(name):
    receivers = [
        succeed("amtool", "config", "routes", "test", f"--config.file={ROUTES}", f"alertname={name}", severity).strip()
        for severity in ("severity=warning", "severity=critical")
    ]
    assert receivers == (["service-owners", "on-call"] if name in ABOUT_REQUESTS else ["delagd-operators"] * 2)


def test_an_alert_mutes_only_those_that_it_accounts_for(tmp_path):
    heard = {
        "DelagdPatternRegressed namespace=a request_class=home pattern_id=1",
        "DelagdNewPattern namespace=a request_class=home pattern_id=2",
        "DelagdResultsStale namespace=a request_class=cart",
        "DelagdAbsent namespace=b",
        "DelagdHistoryUnreadable namespace=c",
        "DelagdReloadFailed namespace=c",
        "AnotherTool namespace=c request_class=home",
    }
    muted = {
        "DelagdNewPattern namespace=a request_class=home pattern_id=1",
        "DelagdNewPattern namespace=a request_class=cart pattern_id=3",
        "DelagdRunsFailing namespace=a request_class=cart",
        "DelagdTooFewRequests namespace=a request_class=cart",
        "DelagdResultsStale namespace=b request_class=home",
        "DelagdUnexplainedViolations namespace=c request_class=home",
    }
    with alertmanager(tmp_path) as address:
        for alert in heard | muted:
            options = f"--alertmanager.url=http://{address}", f"--annotation=case={alert.replace('=', ':')}"
            succeed("amtool", "alert", "add", *options, *alert.split(), "job=delagd")

        def states():
            alerts = api(address, "/api/v2/alerts")
            return {alert["annotations"]["case"].replace(":", "="): alert["status"]["state"] for alert in alerts}

        expected = dict.fromkeys(heard, "active") | dict.fromkeys(muted, "suppressed")
        assert states() == expected


def test_prometheus_accepts_the_set_up_in_the_manual(tmp_path):
    (tmp_path / "deploy").symlink_to(DEPLOY)
    (tmp_path / "prometheus.yaml").write_text(re.search(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)[1])
    assert "1 rule files" in succeed("promtool", "check", "config", tmp_path / "prometheus.yaml")
