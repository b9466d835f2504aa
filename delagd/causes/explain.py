"""Gathers the evidence that a cause or a change is shown with."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from delagd.causes import periods
from delagd.causes.blame import Blame, Cause, blame
from delagd.causes.bounds import telling_columns
from delagd.causes.calltree import call_tree
from delagd.causes.changed import ChangedWindow
from delagd.causes.effects import Effect, middle
from delagd.causes.graph import CallGraph
from delagd.causes.histograms import histogram, latency_histogram, with_baseline
from delagd.causes.mechanisms import marks_of
from delagd.causes.profile import Column
from delagd.causes.reference import InBaseline, InRows, Reference
from delagd.causes.samples import SampledRows, median, sample, typical
from delagd.causes.scores import score, share
from delagd.causes.tags import exposed_rows, grows_with, tags_of
from delagd.model.predicates import AttributePredicate, Predicate, describe
from delagd.model.results import Change, Comparison, Example, Explanation, Pattern
from delagd.model.table import Mask, Measure, RequestTable, Site
from delagd.report import sentences
from delagd.report.sentences import Facts


def changes_of(graph: CallGraph, changed: ChangedWindow) -> tuple[Change, ...]:
    """Those that a service is at fault for. Each of one cause's changes has the violations of them all."""
    avoidable = {effect: changed.avoidable(group) for group in changed.groups for effect in group}
    changes = []
    for effect in changed.effects:
        sign, site, facts = effect.sign, effect.sign.site, _facts_of(graph, changed, effect)
        if sign.service is not None:
            changes.append(
                Change(
                    service=sign.service,
                    rpc=site.rpc,
                    location=effect.location,
                    baseline_ms=facts.usual_ms,
                    now_ms=facts.now_ms,
                    kind=sign.kind,
                    callee=site.callee or None,
                    target=site.target or None,
                    target_kind=site.target_kind,
                    baseline_calls=facts.usual_calls,
                    now_calls=facts.now_calls,
                    share=facts.share,
                    baseline_share=facts.usual_share if sign.kind in ("share", "failures") else 0.0,
                    whole=effect.is_whole,
                    strength=round(sign.strength, 2),
                    violations=avoidable[effect],
                    release=sign.release,
                    summary=sentences.of_change(facts),
                )
            )
    return tuple(changes)


def zone_note(graph: CallGraph, changed: ChangedWindow) -> str | None:
    zones = [sentences.of_change(_facts_of(graph, changed, each[0])) for each in changed.groups if each[0].zone]
    return " ".join(zones) or None


def _facts_of(graph: CallGraph, changed: ChangedWindow, effect: Effect) -> Facts:
    table, sign = graph.table, effect.sign
    calls = graph.calls(sign.site)[sample(table, effect.struck)] if table.sites else np.ones(1)
    is_new = sign.is_count and sign.kind in ("new_call", "share")
    alike = [each.sign.site for each in changed.effects if effect.zone and each.zone == effect.zone]
    return Facts(
        site=sign.site,
        location=effect.location,
        caller=graph.service(sign.site.rpc),
        service=sign.service,
        now_ms=effect.now_ms,
        usual_ms=effect.usual_ms,
        now_calls=round(float(calls.mean()), 2) if len(calls) else 1.0,
        usual_calls=0.0 if is_new else round(changed.baseline.whole.at(sign.site).calls or 1.0, 2),
        kind=sign.kind,
        share=float(f"{share(table.count(effect.struck), table.count()):.3g}"),
        usual_share=float(f"{sign.usual_share:.3g}"),
        is_whole=effect.is_whole,
        zone=effect.zone,
        in_zone=sorted({graph.service(site.callee or site.rpc) for site in alike}),
    )


class Peers:
    """The rows of every pattern, as each is compared with the requests of none."""

    def __init__(self, graph: CallGraph, slo_ms: float, matches: Sequence[Mask]) -> None:
        self.graph = graph
        self.table = table = graph.table
        self.violating = table.latency > slo_ms
        self.times_matched = sum(matches, np.zeros(len(table), dtype=np.int16))
        unmatched = self.times_matched == 0
        healthy = ~self.violating & unmatched
        self.healthy = sample(table, healthy if healthy.any() else ~self.violating)
        self.unmatched = sample(table, unmatched) if unmatched.any() else self.healthy

    def blame(self, predicates: Sequence[Predicate], rows: Mask) -> Blame:
        """Judged by the violations that are its alone, if those are most of them."""
        hits = rows & self.violating
        own = hits & (self.times_matched <= 1)
        slow = sample(self.table, own if 2 * np.count_nonzero(own) >= np.count_nonzero(hits) else hits)
        return blame(self.graph, predicates, slow, self.healthy)

    def avoidable(self, rows: Mask) -> int:
        """Once it is fixed, its requests violate as often as others do: those of other patterns, or those of none."""
        table, avoidable = self.table, 0.0
        elsewhere = self.times_matched > rows
        for alike in (elsewhere, ~elsewhere):
            if (inside := alike & rows).any():
                outside = alike & ~rows
                rate = share(table.count(outside & self.violating), table.count(outside))
                avoidable += table.count(inside & self.violating) - rate * table.count(inside)
        return max(0, round(avoidable))


class Explainer:
    """A changed cause is compared with the baseline, and any other with the healthy requests of `peers`."""

    def __init__(self, graph: CallGraph, slo_ms: float, peers: Peers, changed: ChangedWindow | None) -> None:
        self._graph = graph
        self._table = graph.table
        self._slo_ms = slo_ms
        self._peers = peers
        self._changed = changed
        self._baseline = changed.baseline if changed else None

    def pattern(self, cause: Cause, rows: Mask) -> Pattern:
        found = periods.stretches(self._table, rows, exposed_rows(self._graph, cause.predicates, cause.blame))
        explanation = self._explain(cause, rows, found)
        is_pause = explanation is not None and "pause" in explanation.mechanisms
        blamed = replace(cause.blame, is_whole=cause.blame.is_whole or is_pause)
        return Pattern(
            predicates=cause.predicates,
            description=describe(cause.predicates),
            culprits=blamed.culprits,
            explanation=explanation,
            changed=None if self._changed is None else bool(cause.effects),
            service=blamed.service,
            target=None if blamed.is_whole else blamed.target,
            periods=periods.as_periods(found),
            site=blamed.key,
            **score(self._table, self._slo_ms, rows)._asdict(),
        )

    def _explain(self, cause: Cause, rows: Mask, found: Sequence[periods.Interval] | None) -> Explanation | None:
        graph, table, blamed = self._graph, self._table, cause.blame
        if not (hits := rows & (table.latency > self._slo_ms)).any():
            return None
        matched, slow, tags = sample(table, rows), sample(table, hits), tags_of(cause.predicates)
        usual: Reference = InRows(graph, self._peers.healthy)
        if self._changed and cause.effects:
            usual = InBaseline(self._changed.baseline)
        # Without a site, one change may be a part of several causes, so its figures are not theirs.
        if self._changed and cause.effects and blamed.sites[:1] == (cause.effects[0].sign.site,) and table.sites:
            facts, avoidable = _facts_of(graph, self._changed, cause.effects[0]), self._changed.avoidable(cause.effects)
            first = cause.effects[0]
            added_ms = middle(first.sign, self._changed.excess(cause.effects)[sample(table, first.struck)])
        else:
            facts, added_ms, avoidable = self._in_rows(cause, rows, usual)
        marks = marks_of(graph, blamed, usual, slow, rows, found)
        natural = cause.is_tail and not cause.effects and not found and not tags
        facts = replace(facts, marks=marks, natural=natural, is_whole=blamed.is_whole)
        release = next((each.sign.release for each in cause.effects), None)
        return Explanation(
            summary=sentences.of_cause(facts, tags, added_ms, changed=bool(cause.effects)),
            location=blamed.location,
            added_latency_ms=added_ms,
            avoidable_violations=avoidable,
            latency=latency_histogram(table, rows, self._slo_ms, self._baseline),
            comparisons=tuple(self._comparisons(cause, rows, matched, usual)),
            examples=_examples(table, slow, (0.5, 0.25, 0.9)),
            healthy_examples=_examples(table, self._alike(blamed, rows), (0.5, 0.75)),
            callee=blamed.callee,
            call_tree=call_tree(graph, matched, usual, blamed.culprits),
            contrast="baseline" if cause.effects else "healthy",
            natural=natural and not marks.mechanisms,
            mechanisms=tuple(marks.mechanisms),
            details=tuple(self._details(facts, matched, release, found)),
            release=release,
            rhythm_seconds=periods.rhythm(found or ()),
            timeline=periods.timeline(table, rows),
        )

    def _in_rows(self, cause: Cause, rows: Mask, usual: Reference) -> tuple[Facts, float, int]:
        """With what it adds to a typical request, and the violations that would go without it."""
        graph, table, peers, blamed = self._graph, self._table, self._peers, cause.blame
        site, matched = blamed.sites[0] if blamed.sites else Site(""), sample(table, rows)
        facts = Facts(site, blamed.location, graph.service(site.rpc), blamed.service)
        if blamed.location == "unknown":
            medians = (each.median(site.rpc, "time", if_called=True) for each in (InRows(graph, matched), usual))
            facts = replace(facts, now_ms=next(medians) or 0.0, usual_ms=next(medians) or 0.0)
        else:
            # A pattern may span several sites. The figures are of those requests whose delay is at this one.
            time = graph.whole_time(site)[matched] if blamed.location == "calls" else graph.own_time(site)[matched]
            matched = matched[time >= typical(time) / 2] if (time >= typical(time) / 2).any() else matched
            now, then = InRows(graph, matched).at(site), usual.at(site)
            times = (now.time_ms, then.time_ms) if blamed.location == "calls" else (now.own_ms, then.own_ms)
            facts = replace(facts, now_ms=times[0], usual_ms=times[1], now_calls=now.calls, usual_calls=then.calls)
            facts = replace(facts, usual_share=then.share)
        if self._changed and cause.effects:
            added = self._changed.excess(self._changed.effects if cause.effects[0].is_partial else cause.effects)
            gone = rows & (table.latency > self._slo_ms) & (table.latency - added <= self._slo_ms)
            return facts, median(added[matched]) or 0.0, round(table.count(gone))
        latency = peers.table.latency
        usual_ms = median(latency[peers.unmatched]) or self._slo_ms
        return facts, round(max(0.0, (median(latency[matched]) or 0.0) - usual_ms), 3), peers.avoidable(rows)

    def _details(
        self, facts: Facts, matched: SampledRows, release: str | None, found: Sequence[periods.Interval] | None
    ) -> Iterator[str]:
        graph, table = self._graph, self._table
        yield from sentences.of_marks(facts, graph.service)
        if facts.location != "unknown":
            is_count = facts.location == "calls"
            if tag := grows_with(graph, graph.calls(facts.site) if is_count else graph.own_time(facts.site), matched):
                yield sentences.grows_with(tag.key, is_count=is_count)
        if release:
            yield sentences.released(facts.service, release)
        if found and table.start is not None:
            yield sentences.when(found, (table.start.min(), table.start.max()), periods.rhythm(found))

    def _comparisons(self, cause: Cause, rows: Mask, matched: SampledRows, usual: Reference) -> Iterator[Comparison]:
        ranges = [each for each in cause.predicates if not isinstance(each, AttributePredicate)]
        subjects = [(each.rpc, each.measure, (each.min, each.max)) for each in ranges]
        culprit = next(telling_columns(self._graph, cause.blame), None)
        if culprit and all(each[:2] != culprit for each in subjects):
            subjects.append((*culprit, (None, None)))
        for rpc, measure, bounds in subjects:
            yield self._compare(rpc, measure, bounds, rows, InRows(self._graph, matched), usual)

    def _compare(
        self, rpc: str, measure: Measure, bounds: Sequence[float | None], rows: Mask, now: Reference, usual: Reference
    ) -> Comparison:
        # A request that does not make the call says nothing of how long it takes.
        if_called = measure != "calls" and (bounds[0] is not None or bounds[1] is None)
        slow, before = (each.median(rpc, measure, if_called=if_called) for each in (now, usual))
        chart = histogram(
            self._table.column(rpc, measure),
            rows,
            self._table.weights,
            [*bounds, before][: 2 + isinstance(usual, InBaseline)],
        )
        chart = with_baseline(chart, self._baseline, Column(measure, Site(rpc)))
        return Comparison(rpc, measure, slow or 0.0, before, chart)

    def _alike(self, found: Blame, rows: Mask) -> SampledRows:
        """Healthy requests that make the culprit's call, as only those can be compared with the slow ones."""
        healthy = self._peers.healthy
        healthy = healthy[(self._table.latency[healthy] <= self._slo_ms) & ~rows[healthy]]
        if not found.culprits:
            return healthy
        calling = healthy[self._table.column(found.culprits[0], "time")[healthy] > 0]
        return calling if len(calling) else healthy


def _examples(table: RequestTable, rows: SampledRows, shares: Sequence[float]) -> tuple[Example, ...]:
    """The requests at these shares of the way from the quickest to the slowest."""
    if not len(table.trace_ids) or not len(rows):
        return ()
    ordered = rows[np.argsort(table.latency[rows], kind="stable")]
    chosen = dict.fromkeys(int(ordered[int(each * len(ordered))]) for each in shares)
    return tuple(Example(table.trace_ids[row], round(float(table.latency[row]), 3)) for row in chosen)
