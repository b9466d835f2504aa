"""From a slow span to a notification and back, through a span store, delagd, Prometheus and Alertmanager."""

from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from urllib.request import urlopen

import yaml

from delagd.simulation.documents import jaeger_documents
from delagd.simulation.system import Call, Fault
from delagd.simulation.traffic import simulate
from tests.support.monitoring import alertmanager, prometheus, webhook
from tests.support.needs import program
from tests.support.processes import eventually, free_port, running
from tests.support.servers import span_store

SYSTEM = Call("web", "GET /", 20, (Call("web", "render", 10), Call("cart", "get", 15)))
SLOW_CART = Fault({"cart:get": 200}, share=0.3)
WINDOW = timedelta(seconds=3)
REQUESTS = 120  # in a window: just enough for the rules


class LiveTraffic:
    """Keeps the store filled up to the present moment, however slowly the other processes run."""

    def __init__(self, store):
        self._store = store
        self._until = datetime.now(UTC) - 2 * WINDOW

    def flow(self, *faults):
        while self._until < datetime.now(UTC) + WINDOW:
            seed = int(self._until.timestamp())
            traffic = simulate(SYSTEM, REQUESTS, faults=faults, seed=seed, start=self._until, length=WINDOW)
            self.index = self._store.load("jaeger", jaeger_documents(traffic))
            self._until += WINDOW


def settings(store, index, address):
    return {
        "source": {"type": "elasticsearch", "urls": [store.url], "index": index},
        "schedule": {"every": f"{WINDOW.seconds}s", "delay": "0s", "catch_up": 0},
        "classes": [
            {
                "name": "home",
                "root": {"service": "web", "operation": "GET /"},
                "slo": "150ms",
                "labels": {"team": "shop"},
            }
        ],
        "workers": {"processes": 1},
        "web": {"listen": address},
    }


def test_a_slowdown_reaches_the_webhook_and_its_fix_resolves_the_alert(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    with ExitStack() as stack:
        url, notifications = stack.enter_context(webhook())
        router = stack.enter_context(alertmanager(tmp_path, url))
        stack.enter_context(prometheus(tmp_path, address, [router]))
        store = stack.enter_context(span_store("noida", tmp_path))
        traffic = LiveTraffic(store)
        traffic.flow()
        (tmp_path / "delagd.yaml").write_text(yaml.safe_dump(settings(store, traffic.index, address)))
        stack.enter_context(running([program("delagd"), "run", "-c", "delagd.yaml"], tmp_path / "log", cwd=tmp_path))

        def notified(status, *faults):
            traffic.flow(*faults)
            return next((each for each in notifications if each["status"] == status), None)

        firing = eventually(lambda: notified("firing", SLOW_CART), "the alert")
        (alert,) = firing["alerts"]
        labels, annotations = alert["labels"], alert["annotations"]
        assert firing["receiver"] == "service-owners"
        assert (labels["alertname"], labels["request_class"], labels["team"]) == ("DelagdNewPattern", "home", "shop")
        assert annotations["description"].startswith("The pattern is: cart:get")
        assert annotations["page_url"] == f"http://{address}/patterns/{labels['pattern_id']}"
        with urlopen(annotations["page_url"], timeout=30) as page:
            assert b"cart:get" in page.read()
        assert [each["status"] for each in notifications if each["status"] != "firing"] == []

        resolved = eventually(lambda: notified("resolved"), "the alert to resolve")
        assert labels in [each["labels"] for each in resolved["alerts"]]
        assert {each["labels"]["pattern_id"] for note in notifications for each in note["alerts"]} == {
            labels["pattern_id"]
        }
