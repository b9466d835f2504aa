"""From a slow span to a notification and back, through a span store, delagd, Prometheus and Alertmanager."""

from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from urllib.request import urlopen

from delagd.simulation.documents import jaeger_documents
from delagd.simulation.system import Fault
from delagd.simulation.traffic import simulate
from tests.support.installed import HOME, SYSTEM, daemon_on, write_config
from tests.support.monitoring import alertmanager, api, prometheus, webhook
from tests.support.processes import eventually
from tests.support.servers import span_store

SLOW_CART = Fault({"cart:get": 300}, share=0.3)
WINDOW = timedelta(seconds=3)
REQUESTS = 120  # in a window: just enough for the rules


class LiveTraffic:
    """Keeps the store filled up to the present moment, however slowly the other processes run.

    It adds whole windows: one that had only the start of the slowdown would make the next a regression.
    """

    def __init__(self, store):
        self._store = store
        now = datetime.now(UTC)
        self._until = now - (now - datetime.fromtimestamp(0, UTC)) % WINDOW - WINDOW

    def flow(self, *faults):
        while self._until < datetime.now(UTC) + WINDOW:
            seed = int(self._until.timestamp())
            traffic = simulate(SYSTEM, REQUESTS, faults=faults, seed=seed, start=self._until, length=WINDOW)
            self.index = self._store.load("jaeger", jaeger_documents(traffic))
            self._until += WINDOW


def test_a_slowdown_reaches_the_webhook_and_its_fix_resolves_the_alert(tmp_path):
    with ExitStack() as stack:
        url, notifications = stack.enter_context(webhook())
        router = stack.enter_context(alertmanager(tmp_path, url))
        store = stack.enter_context(span_store("noida", tmp_path))
        traffic = LiveTraffic(store)
        traffic.flow()
        config = write_config(
            tmp_path,
            source={"type": "elasticsearch", "urls": [store.url], "index": traffic.index},
            schedule={"every": f"{WINDOW.seconds}s", "delay": "0s", "catch_up": 0},
            classes=[HOME | {"labels": {"team": "shop"}}],
        )
        daemon = stack.enter_context(daemon_on(config))
        scraper = stack.enter_context(prometheus(tmp_path, daemon.url.removeprefix("http://"), [router]))

        def healthy_window_is_judged():
            traffic.flow()
            return api(scraper, "/api/v1/query", query="delagd:unexplained_requests:ratio == 0")["data"]["result"]

        def notified(status, *faults):
            traffic.flow(*faults)
            return next((each for each in notifications if each["status"] == status), None)

        eventually(healthy_window_is_judged, "the rules to see a healthy window")
        assert notifications == []

        firing = eventually(lambda: notified("firing", SLOW_CART), "the alert")
        (alert,) = firing["alerts"]
        labels, annotations = alert["labels"], alert["annotations"]
        assert firing["receiver"] == "service-owners"
        assert (labels["alertname"], labels["request_class"], labels["team"]) == ("DelagdNewPattern", "home", "shop")
        assert annotations["description"].startswith("The pattern is: cart:get")
        assert "Likely culprit: cart:get." in annotations["description"]
        assert annotations["page_url"] == f"{daemon.url}/patterns/{labels['pattern_id']}"
        with urlopen(annotations["page_url"], timeout=30) as page:
            assert b"cart:get" in page.read()
        assert {each["status"] for each in notifications} == {"firing"}

        resolved = eventually(lambda: notified("resolved"), "the alert to resolve")
        assert labels in [each["labels"] for each in resolved["alerts"]]
        alerted = {each["labels"]["pattern_id"] for note in notifications for each in note["alerts"]}
        assert alerted == {labels["pattern_id"]}

        groups = api(scraper, "/api/v1/rules")["data"]["groups"]
        assert {rule["health"] for group in groups for rule in group["rules"]} == {"ok"}
