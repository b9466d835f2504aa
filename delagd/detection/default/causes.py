"""Finds the causes that set their requests apart: patterns whose limits are breaks."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from math import log

from gmpy2 import popcount

from delagd.detection.bitsets import Bits
from delagd.detection.default.checks import Checks, Limit, Rule
from delagd.detection.default.choice import Judge
from delagd.detection.default.covering import Goal
from delagd.detection.default.evidence import FALSE_ALARM_RATE, entropy, evidence, fewest_hits, precision
from delagd.detection.default.focus import is_far_out, is_set_delay, violates_at_far_end
from delagd.detection.default.landscape import Landscape
from delagd.detection.default.parts import Parts, Search
from delagd.detection.default.splits import Splitter
from delagd.detection.default.wording import Wording

_LEAST_PRICE = 0.004
"""Of all there is to explain: in a large table, significance alone would buy any number of limits."""
_MOST_PASSES = 3
_COMMON = 0.06
"""Of the healthy requests."""


def find_causes(checks: Checks, landscape: Landscape, search: Search, parts: Parts) -> list[Rule]:
    """One cause's requests can fill the valley of another, so each pass looks at the rows that are left."""
    chosen: list[Rule] = []
    for _ in range(_MOST_PASSES if parts.later_passes else 1):
        found = _next_pass(checks, landscape, search, parts, chosen)
        if len(found) <= len(chosen):
            break
        chosen = found
    unmatched = checks.outside(chosen)
    chosen = [rule for rule in chosen if not _is_natural(checks, landscape, rule, unmatched)]
    chosen = [rule for rule in chosen if not _restates_the_latency(checks, rule, unmatched)]
    return [rule for rule in chosen if _is_apart(checks, landscape, rule, unmatched)]


def _restates_the_latency(checks: Checks, rule: Rule, unmatched: Bits) -> bool:
    """A slow mode and the upper end of the remainder's usual range add up to a violation, whatever its cause."""
    slow = {limit.column for limit in rule if limit.at_least}
    return (
        checks.remainder is not None
        and slow > {checks.remainder}
        and not is_far_out(checks, checks.remainder, checks.rows(rule), unmatched)
    )


def _is_apart(checks: Checks, landscape: Landscape, rule: Rule, unmatched: Bits) -> bool:
    """Chance puts breaks into a natural tail. Those are neither wide nor far out, and few beyond them violate."""
    rows = checks.rows(rule)
    return precision(checks.tally(rows), checks.problem.healthy_weight) >= 0.5 or any(
        limit.column in checks.problem.flags
        or is_far_out(checks, limit.column, rows, unmatched)
        or landscape.is_in_wide_valley(limit, (rows | unmatched) & checks.rows(rule - {limit}))
        for limit in rule
        if limit.at_least
    )


def _is_natural(checks: Checks, landscape: Landscape, rule: Rule, unmatched: Bits) -> bool:
    """A mode that many healthy requests are in, such as cache misses, violates only at its far end: that is a tail.

    A set delay that the SLO mostly allows for is different. Its mode is narrow, and a wide valley sets it apart.
    """
    rows, problem = checks.rows(rule), checks.problem
    tally = checks.tally(rows)
    if (
        tally.rows - tally.hits < _COMMON * (checks.length - problem.violations)
        or precision(tally, problem.healthy_weight) >= 0.75
    ):
        return False
    among = rows | unmatched
    return violates_at_far_end(checks, rows, unmatched) or not any(
        landscape.is_in_wide_valley(limit, among & checks.rows(rule - {limit}))
        and is_set_delay(checks, limit.column, rows, unmatched)
        for limit in rule
        if limit.at_least
    )


def _next_pass(checks: Checks, landscape: Landscape, search: Search, parts: Parts, chosen: list[Rule]) -> list[Rule]:
    problem, open_rows = checks.problem, checks.outside(chosen)
    open_violations, fewest = open_rows & checks.violating, fewest_hits(problem.violations)
    if popcount(open_violations) < fewest:
        return chosen
    ranges = list(_ranges(landscape.survey(open_rows), problem.flags))
    judge = Judge(checks, landscape, len(ranges) + problem.unlisted)
    terms = [term for term in ranges if popcount(checks.rows(term) & open_violations) >= fewest]
    price = max(log(2 * judge.choices + 1), _LEAST_PRICE * entropy(problem.violations, checks.length))
    found = search(Goal(checks, open_rows, terms, evidence, -log(FALSE_ALARM_RATE), price))
    rules = judge.sift(chosen + sorted(found, key=lambda rule: -checks.tally(checks.rows(rule)).rate))
    if set(rules) <= set(chosen):
        return chosen
    splitter = Splitter(checks, landscape, checks.outside(rules))
    if parts.splitting:
        rules = [part for rule in rules for part in splitter.separate(rule)]
    if parts.rewording:
        rules = list(map(Wording(checks, landscape, splitter, price).reword, rules))
    return judge.choose(rules)


def _ranges(breaks: Sequence[Limit], flags: range) -> Iterator[Rule]:
    for column, group in groupby(breaks, key=lambda limit: limit.column):
        limits = list(group)
        yield from (frozenset({limit}) for limit in limits)
        if column not in flags:
            yield from (frozenset({limit._replace(at_least=False)}) for limit in limits)
            yield from (frozenset({low, high._replace(at_least=False)}) for low, high in pairwise(limits))
