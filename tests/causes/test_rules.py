"""Variations on each kind of change get their answer, and no rule of the core can be left out."""

import pytest

from benchmarks import ablation, kinds
from tests.support.needs import shared_data

NEEDS = {
    "a floor for sites": "a small site triples",
    "a wider floor for services and tails": "a slow tenant gets slower",
    "drift": "a large site drifts",
    "drift between windows": "a site drifts as its baseline did",
    "unsteady tails": "an untraced path from 6% to 80%",
    "one witness a moment": "one stall holds twenty requests",
    "slow paths": "a path from 6% to 80%",
    "the test of services": "forty steps take twice as long",
    "the test of the latency": "everything takes twice as long",
    "the test of the SLO": "a small delay crosses the SLO",
    "failures": "a twelfth fail",
    "refused calls": "all connections are refused",
    "unanswered calls compared with their links": "a service loses all spans and is slow",
    "new links in place of old ones": "a service is traced now and is slow",
    "added calls at their usual price": "the rest is renamed, and slow",
    "stalls anywhere in a service": "a service stalls wherever it is",
    "calls counted at links": "more calls",
    "calls no longer hidden": "a call no longer hidden",
    "the balance": "steps are no longer traced",
    "longer spans where spans changed": "join 0",
    "renamed spans": "renamed, and its query is slow",
    "a common factor": "one fault while all is slower",
    "zones": "a zone is slow inside",
    "the sampler's notice": "a tail sampler",
    "the traffic's notice": "a slow tenant grows",
    "links laid to few services": "dns-5s",
    "dwarfed delays left out": "a small delay beside a great one",
    "doubt": "a few fail",
    "harm ruled out": "six quiet requests",
    "broad changes undone before the search": "a usual cause beneath a change",
    "changes that stall together": "a pause against a baseline",
    "patterns of one cause joined": "one cause for one fault",
    "small tails beside a cause left out": "one cause for one fault",
    "symptoms that part causes": "two causes that share a call",
    "stalls joined": "a pause in two places",
    "pauses": "a pause, not a queue",
    "bounds on the deepest call": "a bound on the query itself",
    "no bound that restates the latency": "a bound on the query itself",
    "the first repeated call": "the call that is repeated",
    "tags": "the tenant",
}


@pytest.mark.parametrize("name", kinds.VARIATIONS)
def test_each_variation_gets_its_answer(name):
    assert kinds.answer_to(name) == kinds.VARIATIONS[name].answer


def test_the_pattern_of_refused_calls_matches_the_requests_that_retried():
    assert kinds.result_of("refused connections are retried").recall > 0.9


@pytest.mark.parametrize("rule", ablation.COMPARISON)
def test_some_case_goes_wrong_without_each_rule(rule):
    case = NEEDS[rule]
    if case not in kinds.VARIATIONS:
        shared_data("changes")
    assert ablation.is_right(case)
    with ablation.without(rule):
        assert not ablation.is_right(case)
