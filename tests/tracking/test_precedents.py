"""Which earlier windows make a baseline. A history has a sign an hour: `.` is usual, `_` empty, a letter a site."""

from datetime import timedelta

import pytest

from benchmarks.replay import place_of, window_at
from delagd.config.schedule import ScheduleSettings
from delagd.config.timetable import Timetable
from delagd.model.duration import Duration
from delagd.model.window import Window
from delagd.tracking.precedents import Acceptance, Precedent, references, worth_keeping, worth_reading

SITES = {".": frozenset(), "_": None, "a": frozenset("a"), "b": frozenset("b"), "2": frozenset("ab")}
THREE_DAYS = timedelta(days=3)
RUSH_DAY = "." * 9 + "aa" + "." * 13


def stored(history):
    return [Precedent(window_at(place).end, SITES[letter]) for place, letter in enumerate(history)]


def after(history, accepted=(), usual_after=THREE_DAYS):
    acceptances = [Acceptance(window_at(since).end, window_at(until).end) for since, until in accepted]
    return references(window_at(len(history)), stored(history), acceptances, usual_after)


def recent(*arguments, **options):
    return [place_of(end) for end in after(*arguments, **options).recent]


def test_incidents_and_empty_windows_are_left_out():
    assert recent("..aa_.b") == [0, 1, 5]


def test_an_incident_is_judged_against_the_time_before_it_until_it_has_lasted():
    assert recent("..." + "a" * 71) == [0, 1, 2]
    assert min(recent("..." + "a" * 72)) >= 3


def test_a_younger_incident_and_a_passing_one_do_not_become_usual_with_a_lasting_change():
    assert recent("..aa2aaa22", usual_after=timedelta(hours=8)) == [2, 3, 5, 6]


def test_windows_without_traffic_do_not_interrupt_a_lasting_change():
    assert recent("..a__a", usual_after=timedelta(hours=4)) == [2]


def test_an_acceptance_starts_the_baseline_afresh_but_not_for_the_windows_before_it():
    assert recent("..aaa.", accepted=[(3, 4)]) == [3, 4, 5]
    assert recent("..aa", accepted=[(3, 4)]) == [0, 1]


def test_a_baseline_spans_the_last_day_and_a_creep_is_judged_by_the_oldest_windows():
    chosen = after("." * 240)
    assert (len(chosen.recent), place_of(chosen.recent[0]), place_of(chosen.recent[-1])) == (12, 216, 239)
    assert max(map(place_of, chosen.settled)) < 120


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        pytest.param(RUSH_DAY + "." * 9, [], id="once is an incident"),
        pytest.param(RUSH_DAY * 2 + "." * 9, [9, 33], id="twice is a habit"),
        pytest.param(RUSH_DAY * 2 + "." * 48 + "." * 9, [9, 33], id="also after a weekend"),
        pytest.param(RUSH_DAY * 2 + "." * 8, [9, 33], id="an hour early"),
        pytest.param(RUSH_DAY * 2 + "." * 15, [], id="not at another time of day"),
        pytest.param(RUSH_DAY + RUSH_DAY.replace("a", "b") + "." * 9, [], id="not at another site"),
        pytest.param("." + "a" * 56, [], id="not an incident that still lasts"),
        pytest.param("." + "a" * 50 + "." * 6, [], id="nor one that lasted two days"),
        pytest.param(RUSH_DAY * 2 + RUSH_DAY.replace("a", "2") + "." * 9, [9, 33], id="nor a day with an incident"),
    ],
)
def test_a_rush_hour_is_what_passed_at_this_time_on_two_days(history, expected):
    assert [place_of(each.end) for each in after(history).daily] == expected


def test_what_is_kept_is_bounded_however_short_the_windows():
    start, minute = window_at(0).end, timedelta(minutes=1)
    month = [Precedent(start + place * minute, SITES["a."[place % 2]]) for place in range(30 * 24 * 60)]
    assert 300 < len(worth_keeping(month[-1].end + minute, month, THREE_DAYS)) <= 370


def test_thinning_changes_no_baseline():
    history, kept = stored(RUSH_DAY * 4 + "b" * 72 + RUSH_DAY * 10), []
    for place, each in enumerate(history):
        window = window_at(place)
        assert references(window, kept, [], THREE_DAYS) == references(window, history[:place], [], THREE_DAYS)
        kept = [*worth_keeping(window.end, kept, THREE_DAYS), each]
    assert len(kept) < len(history) / 3


@pytest.mark.parametrize(
    "schedule",
    [
        ScheduleSettings(),
        ScheduleSettings(every=Duration(minutes=7)),
        ScheduleSettings(every=Duration(days=1)),
        ScheduleSettings(cron="20 9-17 * * 1-5", timezone="Asia/Kolkata"),
    ],
)
def test_few_earlier_windows_are_read_and_none_that_would_be_thinned_and_so_read_again(schedule):
    timetable, end = Timetable(schedule), window_at(100).end
    *earlier, window = timetable.between(end - timedelta(days=20), end)
    kept = worth_keeping(window.end, [Precedent(each.end, frozenset()) for each in earlier], THREE_DAYS)
    wanted = worth_reading(window, timetable)
    assert wanted[:8] == earlier[:-9:-1]
    assert len(wanted) <= 26
    assert {each.end for each in wanted} <= {each.end for each in kept}


def test_a_window_of_a_day_has_no_rush_hour():
    day = Window(window_at(33).start, window_at(57).end)
    assert references(day, stored(RUSH_DAY * 2 + "." * 9), [], THREE_DAYS).daily == ()
