"""Files of Jaeger's spans in JSON lines, as a dump of its index holds them."""

import re

import msgspec

from benchmarks.ingest import SPANS_PER_REQUEST, SYSTEM
from delagd.simulation.documents import jaeger_documents
from delagd.simulation.traffic import simulate

_REQUESTS_A_TURN = 500


def write_spans(path, spans, *, varied=False):
    """Turns of the same requests under new trace ids. With `varied`, each span has a URL of its own too."""
    documents = jaeger_documents(simulate(SYSTEM, _REQUESTS_A_TURN))
    lines = []
    for place, document in enumerate(documents):
        if varied:
            url = f"http://{document['process']['serviceName']}/items/########{place}"
            document["tags"].append({"key": "http.url", "type": "string", "value": url})
        lines.append(msgspec.json.encode(document) + b"\n")
    parts = re.sub(rb'(?<="traceID":")[0-9a-f]{8}', b"########", b"".join(lines)).split(b"########")
    turns = -(-spans // (_REQUESTS_A_TURN * SPANS_PER_REQUEST))
    with path.open("wb") as file:
        file.writelines((b"%08x" % (turn + 1)).join(parts) for turn in range(turns))
    return turns * _REQUESTS_A_TURN
