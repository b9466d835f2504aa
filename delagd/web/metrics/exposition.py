"""Writes samples as Prometheus text or OpenMetrics, in groups that can be kept from one scrape to the next.

The client library's encoder would take seconds for thousands of classes, so it writes only the process's own metrics.
"""

import gzip
from collections import defaultdict
from collections.abc import Iterable, Mapping

from flask import Request, Response
from prometheus_client import ProcessCollector
from prometheus_client.exposition import choose_encoder

from delagd.model.text import printable

Labels = Mapping[str, str]
Sample = tuple[str, Labels, float]
"""The name has no prefix."""

Rendered = dict[str, str]
"""By name, the lines of its samples."""

_LONGEST_LABEL = 500
_LONGEST_SENTENCES = 1000  # within the 2,048 bytes that hosted stores allow a label
_PROCESS = ProcessCollector(registry=None)


def text_labels(**texts: str | None) -> dict[str, str]:
    """For text from spans."""
    return {name: printable(text or "")[:_LONGEST_LABEL] for name, text in texts.items()}


def sentences_label(text: str) -> str:
    return printable(text)[:_LONGEST_SENTENCES]


def render(samples: Iterable[Sample]) -> Rendered:
    lines: defaultdict[str, list[str]] = defaultdict(list)
    last_labels, braces = None, ""
    for name, labels, value in samples:
        if labels is not last_labels:
            pairs = ",".join(f'{key}="{_escaped(labels[key])}"' for key in sorted(labels))
            last_labels, braces = labels, f"{{{pairs}}}" if pairs else ""
        lines[name].append(f"delagd_{name}{braces} {float(value)}\n")
    return {name: "".join(each) for name, each in lines.items()}


def respond(request: Request, groups: Iterable[Rendered], meanings: Mapping[str, str]) -> Response:
    """Both formats want all samples of a name in one place."""
    encode, content_type = choose_encoder(request.headers.get("Accept", ""))
    by_name: defaultdict[str, list[str]] = defaultdict(list)
    for group in groups:
        for name, lines in group.items():
            by_name[name].append(lines)
    parts = []
    for name, samples in by_name.items():
        kind = "counter" if name.endswith("_total") else "gauge"
        family = f"delagd_{name.removesuffix('_total') if 'openmetrics' in content_type else name}"
        parts += [f"# HELP {family} {meanings[name]}\n# TYPE {family} {kind}\n", *samples]
    page, headers = "".join(parts).encode() + encode(_PROCESS), {"Vary": "Accept, Accept-Encoding"}
    if request.accept_encodings["gzip"] > 0:
        page, headers["Content-Encoding"] = gzip.compress(page, compresslevel=1), "gzip"
    return Response(page, headers=headers, content_type=content_type)


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
