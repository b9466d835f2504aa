import json
import re

from tests.support.monitoring import DEPLOY, RULES, api, prometheus
from tests.support.needs import program
from tests.support.processes import eventually, free_port, running

DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())
VARIABLES = {each["name"]: each for each in DASHBOARD["templating"]["list"] if each["type"] == "query"}
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]


def test_every_query_of_the_dashboard_finds_data_and_the_rules_use_metrics_that_exist(tmp_path):
    daemon = f"127.0.0.1:{free_port()}"
    demo = running([program("delagd"), "demo", "--listen", daemon], tmp_path / "demo.log")
    with demo, prometheus(tmp_path, daemon) as address:

        def labels_found(query):
            with_all_chosen = re.sub(r"\$(\w+)", lambda match: VARIABLES[match[1]]["allValue"], query)
            series = api(address, "/api/v1/query", query=with_all_chosen)["data"]["result"]
            return {label for each in series for label in each["metric"]}

        eventually(lambda: labels_found("delagd:page:info"), "a scrape, and the rules after it")
        for target in TARGETS:
            in_legend = re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))
            found = eventually(lambda target=target: labels_found(target["expr"]), f"data for {target['expr']}", 30)
            assert found.issuperset(in_legend), target["expr"]
        for name, variable in VARIABLES.items():
            selector = re.fullmatch(rf"label_values\((.*), {name}\)", variable["query"])[1]
            # Only Kubernetes adds a namespace.
            assert name in labels_found(selector) | {"namespace"}
            assert labels_found(selector), selector

        exported = api(address, "/api/v1/label/__name__/values")["data"]
        assert set(re.findall(r"\bdelagd_\w+", RULES.read_text())) - set(exported) == set()
