"""What only the chart does. test_kubernetes.py holds it to all that the other layouts promise."""

import json

import helm_python
import pytest
import yaml

from delagd.config.loader import load_settings
from tests.support.chart import CHART, render
from tests.support.manifests import validate
from tests.support.monitoring import DEPLOY, RULES, SERVICE_MONITOR


def by_kind(resources):
    return {"dashboard" if "delagd.json" in each.get("data", {}) else each["kind"]: each for each in resources}


def settings_of(resources, folder):
    (folder / "delagd.yaml").write_text(resources["ConfigMap"]["data"]["delagd.yaml"])
    return load_settings(folder / "delagd.yaml")


def test_helm_finds_nothing_to_warn_of():
    assert helm_python.lint(CHART, strict=True)["errors"] == []


def test_a_packaged_chart_holds_the_rules_the_monitor_and_the_dashboard_of_their_one_source(tmp_path):
    with helm_python.Chart.load(helm_python.package(CHART, destination=tmp_path)) as chart:
        files = chart.render(name="delagd")
    rule, monitor, dashboard = (
        yaml.load(files[f"delagd/templates/{name}.yaml"], yaml.CSafeLoader)
        for name in ("prometheusrule", "servicemonitor", "dashboard")
    )
    assert rule["spec"] == yaml.safe_load(RULES.read_text())
    assert monitor["spec"]["endpoints"] == yaml.safe_load(SERVICE_MONITOR.read_text())["spec"]["endpoints"]
    assert json.loads(dashboard["data"]["delagd.json"]) == json.loads((DEPLOY / "grafana/dashboard.json").read_text())


def test_delagd_accepts_the_default_values(tmp_path):
    assert settings_of(by_kind(render()), tmp_path).web.listen.port == 11155


def test_values_reach_their_places_and_text_stays_text(tmp_path):
    labels = {"service": "{{ .Release.Name }}", "on": "no", "team": "a: b\n# c"}
    config = {
        "classes": [{"name": "1e3", "root": {"service": "web"}, "slo": "1s", "objective": "99.9%", "labels": labels}],
        "source": {"max_requests": 2_000_000},
        "schedule": {"cron": "*/5 * * * *"},
        "web": {"tls": {"cert_file": "/var/run/secrets/delagd/crt", "key_file": "/var/run/secrets/delagd/key"}},
    }
    placement = {"nodeSelector": {"disk": "ssd"}, "tolerations": [{"operator": "Exists"}]}
    values = placement | {
        "config": config,
        "existingSecret": "mine",
        "env": [{"name": "TZ", "value": "UTC"}],
        "podLabels": {"app.kubernetes.io/name": "other", "tier": "1"},
        "podAnnotations": {"a": "b"},
        "persistence": {"storageClass": "fast"},
        "serviceMonitor": {"labels": {"release": "kube"}, "endpoint": {"tlsConfig": {"serverName": "delagd"}}},
        "prometheusRule": {"labels": {"release": "kube"}, "docsUrl": "https://git.example.com/docs/"},
    }
    resources = by_kind(render(values, release="x" * 53))
    validate(resources.values())

    settings = settings_of(resources, tmp_path)
    assert (settings.classes[0].name, settings.classes[0].labels) == ("1e3", labels)
    assert (settings.source.max_requests, settings.schedule.cron) == (2_000_000, "*/5 * * * *")
    assert max(len(each["metadata"]["name"]) for each in resources.values()) <= 63
    pod = resources["Deployment"]["spec"]["template"]
    assert resources["Service"]["spec"]["selector"].items() < pod["metadata"]["labels"].items()
    assert placement.items() < pod["spec"].items()
    (container,) = pod["spec"]["containers"]
    assert [container[key]["httpGet"]["scheme"] for key in container if key.endswith("Probe")] == ["HTTPS"] * 3
    (endpoint,) = resources["ServiceMonitor"]["spec"]["endpoints"]
    assert (endpoint["scheme"], endpoint["tlsConfig"], endpoint["port"]) == ("https", {"serverName": "delagd"}, "http")
    assert {resources[kind]["metadata"]["labels"]["release"] for kind in ("ServiceMonitor", "PrometheusRule")} == {
        "kube"
    }
    rules = [rule for group in resources["PrometheusRule"]["spec"]["groups"] for rule in group["rules"]]
    links = {rule["annotations"]["runbook_url"].partition("#")[0] for rule in rules if "alert" in rule}
    assert links == {"https://git.example.com/docs/alerts.md"}


def test_what_needs_other_software_or_exists_already_can_be_left_out():
    off = {key: {"enabled": False} for key in ("serviceMonitor", "prometheusRule", "dashboard")}
    resources = by_kind(render(off | {"persistence": {"existingClaim": "old"}}))
    assert resources.keys() == {"ConfigMap", "Deployment", "Service"}
    volumes = resources["Deployment"]["spec"]["template"]["spec"]["volumes"]
    assert {"name": "history", "persistentVolumeClaim": {"claimName": "old"}} in volumes


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"replicas": 2}, "replicas"),
        ({"config": {"web": {"listen": "127.0.0.1:11155"}}}, "listen"),
        ({"config": {"history": {"path": "/tmp/delagd.db"}}}, "path"),
        ({"config": {"classes": []}}, "classes"),
    ],
)
def test_values_that_would_not_work_are_refused(values, named):
    with pytest.raises(helm_python.HelmValuesError, match=named):
        render(values)
