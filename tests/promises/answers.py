"""The shape of what `analyze` and `detect` answer: what a script that reads them relies on."""

import json

from delagd.simulation.documents import jaeger_documents
from delagd.simulation.shop import SHOP
from delagd.simulation.system import Fault
from delagd.simulation.traffic import simulate

FAULTS = Fault({"pricing:quote": 200}, 0.2), Fault({"cart:get": 300}, 1, pod=1)


def write_spans(folder):
    for name, faults in (("now.jsonl", FAULTS), ("before.jsonl", ())):
        documents = jaeger_documents(simulate(SHOP, 400, faults=faults, seed=len(faults)))
        (folder / name).write_text("\n".join(map(json.dumps, documents)))


def shape(value, path=""):
    """Each path to a value that is not null, with its JSON type. The items of a list share a path."""
    if isinstance(value, dict):
        return {found for key, each in value.items() for found in shape(each, f"{path}.{key}")}
    if isinstance(value, list):
        return {found for each in value for found in shape(each, f"{path}[]")}
    kind = {bool: "boolean", str: "string"}.get(type(value), "number")
    return set() if value is None else {f"{path} {kind}"}
