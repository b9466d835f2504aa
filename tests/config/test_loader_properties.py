"""Whatever the file holds, loading gives usable settings or one message. HYPOTHESIS_PROFILE=long fuzzes at length."""

import re
from datetime import UTC, datetime
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from delagd.config.loader import load_settings
from delagd.config.timetable import Timetable
from delagd.errors import InputError

FULL = (Path(__file__).parents[2] / "config/full.yaml").read_text()
LINES = [line.partition("  # ")[0].rstrip() for line in FULL.splitlines() if line and not line.startswith("#")]
NOW = datetime(2026, 3, 29, 1, 30, tzinfo=UTC)

PIECES = [*":-[]{},#&*!|>'\"%@`?~\\\t\n ", "<<: ", "&a ", "*a", "!!set ", "!!str ", "\\U", "\\ud800", "---\n", "\0"]
PIECES += ["null", "nan", "inf", "1e400", "9" * 30, "-1", "0", "0s", "1s", "99999w", "5200w", "../", "\ufeff", "\x85"]
PIECES += ["* * * * *", "0 0 29 2 *", "Europe", "Asia/Kolkata", "http://", "[::1]", ":80", "(", "true", "é", "٣"]
noise = st.lists(st.sampled_from(PIECES) | st.text(max_size=3), min_size=1, max_size=4).map("".join)


@st.composite
def edited_files(draw):
    lines = list(LINES)
    for _ in range(draw(st.integers(1, 3))):
        place = draw(st.integers(0, len(lines) - 1))
        line = lines[place].replace("#~ ", "")
        cut = draw(st.integers(0, len(line)))
        edits = [
            line,
            "",
            f"{line.partition(':')[0]}: {draw(noise)}",
            line[:cut] + draw(noise) + line[cut:],
            line[cut:],
        ]
        lines[place] = draw(st.sampled_from(edits))
    return "\n".join(lines).encode(draw(st.sampled_from(["utf-8", "utf-8", "utf-16"])))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("configuration") / "delagd.yaml"


def outcome(path, content):
    path.write_bytes(content)
    try:
        return load_settings(path)
    except InputError as error:
        return str(error)


@given(edited_files() | st.binary(max_size=40) | noise.map(str.encode))
def test_any_file_gives_settings_that_work_or_a_message_with_its_line(path, content):
    settings = outcome(path, content)
    if isinstance(settings, str):
        assert re.match(rf"{re.escape(str(path))}:[1-9][0-9]*: \S", settings)
    else:
        timetable = Timetable(settings.schedule)
        assert timetable.latest(NOW).start < timetable.latest(NOW).end <= NOW < timetable.next_run(NOW)
        assert len(timetable.missed(datetime(1970, 1, 1, tzinfo=UTC), NOW, 2)) <= 2


@given(st.text(st.characters(categories=["L", "N", "P", "S"]) | st.just(" "), min_size=1, max_size=20))
def test_any_text_that_yaml_writes_is_read_back(path, text):
    root = {"service": "web", "tags": {"route": text}}
    document = {"source": {"type": "elasticsearch"}, "classes": [{"name": "home", "root": root, "slo": "1s"}]}
    content = yaml.safe_dump(document, default_style='"', allow_unicode=True).encode()
    assert outcome(path, content).classes[0].root.tags == {"route": text}
