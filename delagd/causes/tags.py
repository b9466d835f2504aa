"""Notices that a cause is confined to one version, pod or tenant, or to high values of a numeric tag."""

from collections.abc import Iterator, Sequence
from math import log
from typing import NamedTuple

import numpy as np

from delagd.causes import numbers
from delagd.causes.blame import Blame
from delagd.causes.graph import CallGraph
from delagd.causes.samples import SampledRows
from delagd.causes.summary import VERSION_TAG
from delagd.detection import round_between
from delagd.model.predicates import AttributePredicate, Predicate, matching_rows
from delagd.model.table import Floats, Mask, NumericTag

_MOST_TAGS = 2
_THRESHOLDS = np.linspace(0, 1 - numbers.MOST, 6)
"""A threshold is tried where these shares of the struck requests lie below it."""


class _Candidate(NamedTuple):
    predicate: AttributePredicate
    struck: int
    spared: int
    """How many of each kind carry it."""


def tags_of(predicates: Sequence[Predicate]) -> list[AttributePredicate]:
    return [each for each in predicates if isinstance(each, AttributePredicate)]


def exposed_rows(graph: CallGraph, predicates: Sequence[Predicate], blame: Blame) -> Mask:
    """The requests that the cause could have struck: they carry its tags, and get as far as its site."""
    table, rows = graph.table, matching_rows(tags_of(predicates), graph.table)
    if blame.location == "unknown" or blame.is_whole:
        return rows
    site = blame.sites[0]
    reached = graph.calls(site) > 0
    is_whole_delay = np.count_nonzero(reached & ~matching_rows(predicates, table)) < (1 - numbers.MOST) * reached.sum()
    if is_whole_delay and (caller := table.sites.get(site)):
        reached = graph.calls(caller) > 0
    return rows & reached


def confine(graph: CallGraph, predicates: Sequence[Predicate], blame: Blame) -> list[Predicate]:
    """Adds the tag that tells the most about which of the exposed requests are struck.

    Not every struck request need carry it: a bound on a time also takes in some of that time's natural tail.
    """
    kept = list(predicates)
    while len(tags_of(kept)) < _MOST_TAGS:
        struck = matching_rows(kept, graph.table)
        tag = _most_telling(graph, struck, exposed_rows(graph, kept, blame) & ~struck, blame)
        if tag is None or any(each.key == tag.key for each in tags_of(kept)):
            break
        kept.append(tag)
    return kept


def _most_telling(graph: CallGraph, struck: Mask, spared: Mask, blame: Blame) -> AttributePredicate | None:
    table, hits = graph.table, int(struck.sum())
    tried = len(table.attributes) + len(_THRESHOLDS) * len(table.numbers)
    others: dict[str, int] = {}
    strengths = {}
    for tag, inside, outside in _candidates(graph, struck, spared):
        if tag.service not in others:
            others[tag.service] = int(np.count_nonzero(spared & table.reach(tag.service)))
        misses = others[tag.service]
        odds = (inside + 0.5) * (misses - outside + 0.5) / ((hits - inside + 0.5) * (outside + 0.5))
        strength = _entropy(hits, misses) - _entropy(inside, outside) - _entropy(hits - inside, misses - outside)
        if (
            odds >= numbers.CLEAR_CONTRAST
            and outside <= numbers.MOST * misses
            and misses - outside >= numbers.LITTLE * (hits + misses)
            and strength > log(tried) + numbers.PROOF
        ):
            strengths[tag] = strength
    # Version, pod and host often go together. Then the service at fault decides, and a version tells the most.
    return min(
        strengths,
        key=lambda tag: (-round(strengths[tag]), tag.service != blame.service, tag.key != VERSION_TAG, tag.describe()),
        default=None,
    )


def _candidates(graph: CallGraph, struck: Mask, spared: Mask) -> Iterator[_Candidate]:
    """Those that most of the struck requests carry."""
    table, fewest = graph.table, numbers.MOST * np.count_nonzero(struck)
    for attribute, carriers in table.attributes.items():
        if len(carriers) >= fewest and (inside := int(struck[carriers].sum())) >= fewest:
            yield _Candidate(AttributePredicate(*attribute), inside, int(spared[carriers].sum()))
    for tag, values in table.numbers.items():
        known = values[struck & ~np.isnan(values)]
        for least in np.unique(np.quantile(known, _THRESHOLDS, method="lower")).tolist() if len(known) else ():
            lower, inside = values[values < least], int((known >= least).sum())
            if len(lower) and inside >= fewest:
                bound = round_between(float(lower.max()), least) if least > 0 and least % 1 else least
                predicate = AttributePredicate(*tag, f">={bound:.12g}", bound)
                yield _Candidate(predicate, inside, int((values[spared] >= least).sum()))


def _entropy(one: int, other: int) -> float:
    """In nats, of which kind each of so many requests is."""
    return -sum(count * log(count / (one + other)) for count in (one, other) if count > 0)


def grows_with(graph: CallGraph, amounts: Floats, rows: SampledRows) -> NumericTag | None:
    """The numeric tag with which the amount rises in these rows, if there is one."""
    for tag, values in sorted(graph.table.numbers.items()):
        known = np.unique(rows[~np.isnan(values[rows] + amounts[rows])])
        ranks = [np.searchsorted(np.sort(each[known]), each[known]) for each in (values, amounts)]
        if (
            len(known) >= numbers.SEVERAL * numbers.PROOF
            and all(np.ptp(each) for each in ranks)
            and np.min(np.corrcoef(ranks)) >= numbers.MOST
        ):
            return tag
    return None
