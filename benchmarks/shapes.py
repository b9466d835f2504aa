"""Whether the first culprit is right in traces of awkward shapes: `python -m benchmarks.shapes [TRIALS]`."""

import sys

import msgspec

from benchmarks.shapes_simulated import ENDPOINT, SHAPES, Sample, simulate_shape
from delagd.causes import analyze
from delagd.config.spans import RootSelector, SpanRules
from delagd.formats.pages import decode_page
from delagd.model.table import RequestTable
from delagd.traces.build import build_readings

TRIALS = 40
_REQUESTS = 400


def table_of(sample: Sample) -> RequestTable:
    service, _, operation = ENDPOINT.partition(":")
    rules, root = SpanRules(), RootSelector(service=service, operation=operation, anywhere=True)
    body = msgspec.json.encode({"hits": {"hits": [{"_source": document} for document in sample.documents]}})
    batch = decode_page("jaeger", body, rules).spans
    (reading,) = build_readings([batch], rules, root=root if sample.anywhere else None).values()
    return reading.table


def is_right(shape: str, seed: int, requests: int = _REQUESTS) -> bool:
    sample = simulate_shape(shape, requests, seed)
    patterns = analyze(table_of(sample), sample.slo_ms).patterns
    return bool(patterns) and patterns[0].culprits[:1] == (sample.culprit,)


def main() -> None:
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else TRIALS
    print(f"| Shape | First culprit right, of {trials} |\n| --- | --- |")
    for shape in SHAPES:
        print(f"| {shape} | {sum(is_right(shape, seed) for seed in range(trials))} |", flush=True)


if __name__ == "__main__":
    main()
