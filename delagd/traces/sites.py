"""Gives each span its RPC, and the site within it at which its own time is counted."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from delagd.model.table import CLIENT_SUFFIX, TargetKind
from delagd.traces.arrays import Spans, distinct
from delagd.traces.batch import KEY_END, Integers, SpanKind
from delagd.traces.intake import Intake
from delagd.traces.naming import CALLING_KINDS, UNKNOWN, rpc_name


class Rpc(NamedTuple):
    name: str
    service: str

    @property
    def is_client(self) -> bool:
        return self.name.endswith(CLIENT_SUFFIX)

    @property
    def operation(self) -> str:
        return self.name[len(self.service) + 1 :].removesuffix(CLIENT_SUFFIX)


ROOT = Rpc("", "")
"""Stands for each request's own root RPC, since the roots of one class may have several names."""


class RawSite(NamedTuple):
    """A site before the root is named and the limits are applied."""

    rpc: Rpc
    callee: Rpc | None = None
    target: str = ""
    target_kind: TargetKind = ""


@dataclass(frozen=True)
class Placement:
    sites: list[RawSite]
    roots: Counter[Rpc]
    """What `ROOT` stands for."""
    site: Integers
    """By span: its place in `sites`."""
    rpc: Integers
    """By span: a number for its RPC."""
    callee: Integers
    """By span: for a link, the span at its far end, and else -1."""
    answered: Counter[tuple[RawSite, RawSite]]
    """The calls over links, by the site that they would have without an answer and the one that they have."""


def place(spans: Spans, parent: Integers, row: Integers, intake: Intake) -> Placement:
    kind, service = np.ascontiguousarray(spans["kind"]), np.ascontiguousarray(spans["service"])
    calling = (kind == CALLING_KINDS[0]) | (kind == CALLING_KINDS[1])
    rpc, combinations = distinct(service, spans["operation"], calling)
    services, operations = intake.services.texts, intake.operations.texts
    names = [
        Rpc(rpc_name(services[owner], operations[operation], bool(calls)), services[owner] or UNKNOWN)
        for owner, operation, calls in combinations
    ]
    of_roots = rpc[parent < 0]
    roots = Counter({names[number]: count for number, count in Counter(of_roots.tolist()).items()})
    rpc[rpc == of_roots[row]] = len(names)
    names.append(ROOT)

    children = np.flatnonzero(parent >= 0)
    above, abroad = parent[children], service[children] != service[parent[children]]
    answers = calling[above] & (abroad | (kind[children] == SpanKind.SERVER) | (kind[children] == SpanKind.CONSUMER))
    if (unsaid := abroad & (kind[above] <= SpanKind.INTERNAL) & (parent[above] >= 0)).any():
        attempt = (kind[above] == SpanKind.UNKNOWN) | calling[
            parent[above]
        ]  # as gRPC records each try beneath its client
        answers |= unsaid & attempt & (np.bincount(above)[above] == 1)
    callee = _longest(spans, parent, children[answers])
    linked = callee >= 0
    target = np.where(linked | (parent < 0), 0, spans["target"])
    target[parent[linked & (parent >= 0)]] = 0
    site, found = distinct(rpc, (rpc[callee] + 1) * linked, target)
    sites = [_site(names[own], names[far - 1] if far else None, intake.targets.texts[text]) for own, far, text in found]
    pair, pairs = distinct(site[linked], spans["target"][linked])
    answered = {
        (_site(sites[link].rpc, None, intake.targets.texts[text]), sites[link]): calls
        for (link, text), calls in zip(pairs, np.bincount(pair).tolist(), strict=True)
    }
    return Placement(sites, roots, site, rpc, callee, Counter(answered))


def _site(rpc: Rpc, callee: Rpc | None, target: str) -> RawSite:
    kind, _, name = target.partition(KEY_END)
    return RawSite(rpc, callee, name, cast("TargetKind", kind))


def _longest(spans: Spans, parent: Integers, answers: Integers) -> Integers:
    """By span, the longest of the answers to it: a proxy may retry, and a message may have many consumers."""
    callee = np.full(len(parent), -1)
    callee[parent[answers]] = answers
    if (callee[parent[answers]] != answers).any():
        answers = answers[np.lexsort((spans["span_id"][answers], np.nan_to_num(spans["duration"][answers])))]
        callee[parent[answers]] = answers
    return callee
