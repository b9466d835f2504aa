from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from delagd.errors import InputError
from delagd.model.duration import Duration


@pytest.mark.parametrize(
    ("text", "ms"),
    [("450ms", 450), ("1.5s", 1500), ("1h30m", 5_400_000), (" 2 m ", 120_000), ("250µs", 0.25), ("1w", 604_800_000)],
)
def test_a_duration_is_read_as_written(text, ms):
    assert Duration.parse(text).ms == ms


@pytest.mark.parametrize("text", ["450", "", "ms", "-1s", "1,5s", "1e3ms", "5M", "1s later", "٣s"])
def test_anything_ambiguous_is_refused_with_an_example(text):
    with pytest.raises(InputError, match="such as 450ms"):
        Duration.parse(text)


def test_the_longest_duration_is_a_hundred_years():
    assert Duration.parse("36500d").days == 36_500
    with pytest.raises(InputError, match="longer than 100 years"):
        Duration.parse("36500d1us")


@given(st.timedeltas(timedelta(0), timedelta(days=36_500)))
def test_what_is_printed_reads_back(length):
    assert Duration.parse(str(Duration(length.days, length.seconds, length.microseconds))) == length


@given(st.text("0123456789.,- msuhdwµ\n", max_size=12) | st.text())
def test_any_text_is_a_duration_or_a_clear_error(text):
    try:
        outcome = Duration.parse(text) >= timedelta(0)
    except InputError as error:
        outcome = repr(text) in str(error)
    assert outcome
