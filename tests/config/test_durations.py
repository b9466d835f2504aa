"""Durations as the configuration and the command line take them. HYPOTHESIS_PROFILE=long fuzzes at length."""

from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from delagd.errors import InputError
from delagd.model.duration import Duration

UNITS = {"w": "weeks", "d": "days", "h": "hours", "m": "minutes", "s": "seconds"}
UNITS |= {"ms": "milliseconds", "us": "microseconds"}
PIECES = [*UNITS, *"0159.,-+e_ \t\n", "9" * 18, "\N{MICRO SIGN}s", "\N{ARABIC-INDIC DIGIT THREE}", "M", "ns", "inf"]


@pytest.mark.parametrize(
    ("text", "milliseconds"),
    [("450ms", 450), ("1.5s", 1500), ("1h30m", 5_400_000), (" 1m 30 s ", 90_000), ("250\N{MICRO SIGN}s", 0.25)],
)
def test_a_duration_has_its_value(text, milliseconds):
    assert Duration.parse(text).ms == milliseconds


@pytest.mark.parametrize("text", ["", "450", "ms", "-1s", "1,5s", "1e3ms", "1M", "1h30", "1.2.3s", "36501d"])
def test_what_is_ambiguous_or_too_long_is_refused_by_name(text):
    with pytest.raises(InputError, match=repr(text)):
        Duration.parse(text)


@given(st.dictionaries(st.sampled_from(list(UNITS)), st.integers(0, 4000), min_size=1))
def test_parts_add_up_in_any_order(parts):
    text = "".join(f"{count}{unit}" for unit, count in parts.items())
    assert Duration.parse(text) == timedelta(**{UNITS[unit]: count for unit, count in parts.items()})


@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=6).map("".join))
def test_any_text_is_refused_or_gives_a_duration_that_reads_back(text):
    try:
        duration = Duration.parse(text)
    except InputError:
        return
    assert timedelta() <= duration == Duration.parse(str(duration))
