import json
import re
from datetime import timedelta

import pytest

from delagd.history.views import STATES
from delagd.web.metrics import HELP
from tests.support.installed import calm_schedule, daemon_on, write_config, write_spans
from tests.support.monitoring import DEPLOY, RULES, api, prometheus
from tests.support.processes import eventually

DASHBOARD_FILE = DEPLOY / "grafana" / "dashboard.json"
DASHBOARD = json.loads(DASHBOARD_FILE.read_text())
VARIABLES = {each["name"]: each for each in DASHBOARD["templating"]["list"] if each["type"] == "query"}
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]


@pytest.mark.parametrize("path", [DASHBOARD_FILE, RULES, DEPLOY.parent / "docs" / "alerts.md"], ids=lambda p: p.name)
def test_only_metrics_and_states_that_exist_are_named(path):
    text = path.read_text()
    assert set(re.findall(r"\bdelagd_(\w+)", text)) <= set(HELP)
    assert set(re.findall(r'\bstate=\\?"(\w+)', text)) <= set(STATES)


def test_every_query_of_the_dashboard_finds_data(tmp_path):
    schedule, end = calm_schedule()
    write_spans(tmp_path / "spans.jsonl", end - timedelta(hours=1), timedelta(hours=1))
    with daemon_on(write_config(tmp_path, schedule=schedule)) as daemon:
        daemon.scrape_when("window_requests", request_class="home")
        with prometheus(tmp_path, daemon.url.removeprefix("http://")) as address:

            def labels_found(query):
                with_all_chosen = re.sub(r"\$(\w+)", lambda match: VARIABLES[match[1]]["allValue"], query)
                series = api(address, "/api/v1/query", query=with_all_chosen)["data"]["result"]
                return {label for each in series for label in each["metric"]}

            eventually(lambda: labels_found("delagd:page:info"), "a scrape, and the rules after it")
            for target in TARGETS:
                # A scrape may time out on a busy machine, which hides every series until the next.
                found = eventually(lambda target=target: labels_found(target["expr"]), f"data for {target['expr']}", 30)
                assert found.issuperset(re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))), target["expr"]
            for name, variable in VARIABLES.items():
                selector = re.fullmatch(rf"label_values\((.*), {name}\)", variable["query"])[1]
                found = eventually(lambda selector=selector: labels_found(selector), f"data for {selector}", 30)
                assert name in found | {"namespace"}  # only Kubernetes adds a namespace
