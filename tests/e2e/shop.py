"""Three small services, traced by OpenTelemetry's SDK. Their work moves a clock instead of taking time."""

import random
import threading
import time
from contextlib import contextmanager

from opentelemetry.exporter.zipkin.json import ZipkinExporter
from opentelemetry.propagate import extract, inject
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace import SpanKind

REQUESTS_PER_SECOND = 10


class Shop:
    def __init__(self, zipkin_url):
        self.index_is_dropped = False
        self.slow_traces = {}
        """When each request began that met the fault, in seconds, by its trace id."""
        self._now_ns, self._random = 0, random.Random(1)
        self.providers = {}
        for service in ("gateway", "stock", "pricing"):
            provider = self.providers[service] = TracerProvider(resource=Resource.create({"service.name": service}))
            exporter = ZipkinExporter(endpoint=zipkin_url, timeout=120)
            provider.add_span_processor(BatchSpanProcessor(exporter, max_queue_size=10**5, schedule_delay_millis=200))

    def checkout(self, start):
        self._now_ns = round(start * 1e9)
        with self._span("gateway", "POST /checkout", SpanKind.SERVER, ms=5) as root:
            self._call("GET /stock", self._stock)
            self._call("GET /price", self._price)
        if root.end_time - root.start_time > 300e6:
            self.slow_traces[f"{root.context.trace_id:032x}"] = start

    def _stock(self, headers):
        with self._span("stock", "GET /stock", SpanKind.SERVER, 3, extract(headers)):
            query = {"db.system": "postgresql", "db.statement": "SELECT amount FROM stock WHERE item = $1"}
            ms = 600 if self.index_is_dropped else 10
            with self._span("stock", "SELECT stock", SpanKind.CLIENT, ms) as span:
                span.set_attributes(query)

    def _price(self, headers):
        with self._span("pricing", "GET /price", SpanKind.SERVER, 20, extract(headers)):
            pass

    def _call(self, name, handler):
        with self._span("gateway", name, SpanKind.CLIENT, ms=1):
            inject(headers := {})
            handler(headers)

    @contextmanager
    def _span(self, service, name, kind, ms, context=None):
        """It works for about `ms` before its children."""
        tracer = self.providers[service].get_tracer("shop")
        with tracer.start_as_current_span(name, context, kind, start_time=self._now_ns, end_on_exit=False) as span:
            self._now_ns += round(ms * 1e6 * self._random.lognormvariate(0, 0.1))
            yield span
            span.end(self._now_ns)


@contextmanager
def open_shop(zipkin_url, *, since_seconds):
    """It has had steady traffic for so long, and goes on having it."""
    shop, closing = Shop(zipkin_url), threading.Event()
    start = time.time() - since_seconds

    def serve_until_now():
        nonlocal start
        while start < time.time():
            shop.checkout(start)
            start += 1 / REQUESTS_PER_SECOND

    def serve():
        while not closing.wait(0.2):
            serve_until_now()

    serve_until_now()
    assert all(provider.force_flush(120_000) for provider in shop.providers.values())
    (thread := threading.Thread(target=serve)).start()
    try:
        yield shop
    finally:
        closing.set()
        thread.join()
        for provider in shop.providers.values():
            provider.shutdown()
