from datetime import datetime, timedelta, timezone

import pytest

from delagd.report import figures


@pytest.mark.parametrize(
    ("share", "text"),
    [
        (0, "0%"),
        (1e-6, "<0.01%"),
        (0.00123, "0.12%"),
        (0.043, "4.3%"),
        (0.1, "10%"),
        (0.996, "99.6%"),
        (0.9999, ">99.9%"),
        (1, "100%"),
    ],
)
def test_a_percentage_is_rounded_but_never_to_none_or_all(share, text):
    assert figures.percent(share) == text


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0, "0 ms"),
        (-0.0001, "0 ms"),
        (0.035, "0.035 ms"),
        (1.26, "1.3 ms"),
        (100, "100 ms"),
        (1200.4, "1,200 ms"),
        (30_000, "30 s"),
    ],
)
def test_a_time_keeps_the_digits_that_matter(value, text):
    assert figures.milliseconds(value) == text


def test_an_slo_is_not_rounded():
    assert figures.slo(1450.125) == "1,450.125 ms"


@pytest.mark.parametrize(
    ("seconds", "text"), [(-3, "0 s"), (59, "59 s"), (7199, "119 min"), (7200, "2 h"), (172_800, "2 days")]
)
def test_a_length_has_one_unit(seconds, text):
    assert figures.length(timedelta(seconds=seconds)) == text


def test_a_moment_is_given_in_utc():
    assert figures.moment(datetime(2026, 3, 8, 1, 5, tzinfo=timezone(timedelta(hours=2)))) == "7 Mar 23:05"
