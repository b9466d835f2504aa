"""Request tables from spans, by way of the real decoder: simulated traffic, and the public recordings."""

import csv
import gzip
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from benchmarks.scenarios import Scenario, data_folder
from delagd.config.spans import SpanRules
from delagd.formats.files import read_files
from delagd.formats.pages import decode_page
from delagd.model.table import RequestTable
from delagd.simulation.documents import jaeger_documents
from delagd.simulation.traffic import Traffic
from delagd.traces.build import build_readings

FAULTY = {
    "rca_data_2022-08-23_13_37": ("construct_data_2022-08-23_17_00", "currencyservice"),
    "rca_data_2023-01-30_12_07": ("construct_data_2023-01-30_11_39", "ts-basic-service"),
}
"""Each recording with a fault: one of the same system without, and the faulty service."""


def table_of(documents: Iterable[dict[str, Any]]) -> RequestTable:
    """Of the commonest root among these Jaeger documents."""
    rules, hits = SpanRules(), ({"_source": document} for document in documents)
    bodies = (msgspec.json.encode({"hits": {"hits": page}}) for page in iter(lambda: list(islice(hits, 2000)), []))
    batches = (decode_page("jaeger", body, rules).spans for body in bodies)
    return next(iter(build_readings(batches, rules).values())).table


def simulated_table(traffic: Traffic) -> RequestTable:
    """Its rows are in the traffic's order."""
    return table_of(jaeger_documents(traffic))


def flat_table(scenario: Scenario) -> RequestTable:
    """As a tracer that loses parents would record it: each RPC is one child of the root, and starts with it."""

    def documents(row: int) -> Iterator[dict[str, Any]]:
        trace = {"traceID": f"{row + 1:032x}", "startTime": (1_700_000_000 + row) * 10**6}
        parent = {"refType": "CHILD_OF", "traceID": trace["traceID"], "spanID": "1"}
        for number, (rpc, times) in enumerate({"root": scenario.latency, **scenario.times}.items(), 1):
            if times[row] > 0:
                span = {"spanID": f"{number:x}", "operationName": "call", "duration": int(times[row] * 1000)}
                yield trace | span | {"references": [parent] if number > 1 else [], "process": {"serviceName": rpc}}

    return table_of(document for row in range(len(scenario.latency)) for document in documents(row))


def nezha_documents(name: str) -> Iterator[dict[str, Any]]:
    with gzip.open(data_folder() / "faults" / f"{name}_trace.csv.gz", "rt", newline="") as lines:
        for row in csv.DictReader(lines):
            parent = {"refType": "CHILD_OF", "traceID": row["TraceID"], "spanID": row["ParentID"]}
            yield {
                "traceID": row["TraceID"],
                "spanID": row["SpanID"],
                "operationName": row["OperationName"],
                "references": [] if row["ParentID"] == "root" else [parent],
                "startTime": int(row["StartTimeUnixNano"]) // 1000,
                "duration": int(row["Duration"]),
                "process": {"serviceName": row["PodName"].rsplit("-", 2)[0]},
            }


def healthy_recordings() -> Iterator[tuple[str, RequestTable]]:
    """Recorded traffic into which no fault was injected."""
    for name in ("hotel_load25", "node_load25"):
        readings = read_files([data_folder() / "traces" / "traceweaver" / f"{name}.json"], SpanRules())
        yield name, next(iter(readings.values())).table
    for name, _ in FAULTY.values():
        yield name, table_of(nezha_documents(name))


def rows_of(table: RequestTable, rows: NDArray[np.intp]) -> RequestTable:
    """The table of these rows alone, in this order."""
    measures = {
        measure: {rpc: values[rows] for rpc, values in getattr(table, measure).items()}
        for measure in ("time", "self_time", "calls", "critical_time")
    }
    attributes = {
        attribute: np.flatnonzero(np.isin(rows, carriers)).astype(np.int32)
        for attribute, carriers in table.attributes.items()
    }
    at_sites = {
        measure: {site: values[rows] for site, values in columns.items()}
        for measure, columns in table.site_columns.items()
    }
    start, weights = (None if each is None else each[rows] for each in (table.start, table.weights))
    return replace(
        table,
        latency=table.latency[rows],
        attributes=attributes,
        numbers={tag: values[rows] for tag, values in table.numbers.items()},
        trace_ids=(),
        span_ids=None,
        start=start,
        weights=weights,
        site_columns=at_sites,
        **measures,
    )
