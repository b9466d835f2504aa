"""Every later version opens the fixtures whole, and still shows all that they showed. Never edit a fixture."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from delagd.daemon.batch import backfill
from delagd.daemon.runner import Runner
from delagd.history.baselines import stored_baseline
from delagd.history.incidents import open_incidents
from delagd.history.schema import MIGRATIONS
from delagd.simulation.system import Fault
from tests.promises.release import opened, shown
from tests.promises.story import PRESENT, StorySource, window

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").iterdir())
each_release = pytest.mark.parametrize("fixture", FIXTURES, ids=lambda folder: folder.name)


def without_additions(now, then):
    if isinstance(now, dict) and isinstance(then, dict):
        return {key: without_additions(now[key], then[key]) for key in then if key in now}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(without_additions, now, then))
    return now


def test_every_schema_version_has_a_fixture():
    versions = {int.from_bytes((folder / "delagd.db").read_bytes()[60:64]) for folder in FIXTURES}
    assert versions == set(range(1, len(MIGRATIONS) + 1))


@each_release
def test_history_api_metrics_and_flags_lose_nothing(fixture):
    then = json.loads((fixture / "shown.json").read_text())
    assert {each["state"] for each in then["history"]["patterns"]} == {
        "new",
        "regressed",
        "known",
        "improved",
        "resolved",
    }
    assert without_additions(shown(fixture), then) == then


def go_on(fixture, source):
    """The first class's causes by id, before and after one more window."""
    with opened(fixture) as (_, status):
        before = status.classes(observations=None)[0]
        assert backfill(Runner(status, source, takes="home".__eq__), [window(1)]) == {"stored": 1}
        after = status.classes(observations=None)[0]
    return ({each.id: each for each in view.patterns} for view in (before, after))


@each_release
@pytest.mark.parametrize("since", [1, 0, -10], ids=["no earlier spans", "the same causes", "healthy times"])
def test_the_next_window_goes_on_under_the_stored_ids(fixture, since):
    before, after = go_on(fixture, StorySource(since))
    assert len(before) == 2
    assert {each.id: each.observations[:-1] for each in after.values()} == {
        each.id: each.observations for each in before.values()
    }
    assert {(each.state, each.service) for each in after.values()} == {("known", "pricing"), ("known", "catalog")}


@each_release
def test_no_stored_id_swallows_an_incident_that_begins_with_the_upgrade(fixture):
    before, after = go_on(fixture, StorySource(-1, later=(Fault({"web:render": 400}, 1, independent=True),)))
    (new,) = (after[each] for each in after.keys() - before.keys())
    assert (new.state, new.changed, new.service) == ("new", True, "web")
    assert not {after[each].state for each in before} & {"regressed", "resolved"}


def test_the_second_releases_baseline_judges_the_next_window_and_its_changes_become_incidents():
    with opened(FIXTURES[1]) as (_, status):
        settings = status.settings
        assert stored_baseline(settings, settings.classes[0], window(1)).requests == 6 * 300
        backfill(Runner(status, StorySource(1), takes="home".__eq__), [window(1)])
        with status.history.reading() as connection:
            incidents = open_incidents(connection)
        changed = {each.service: (each.id,) for each in status.classes()[0].patterns}
    assert {each.service: each.patterns for each in incidents} == changed


@pytest.mark.parametrize("accepted", [False, True])
def test_a_change_that_the_second_release_accepted_stays_usual(accepted, tmp_path):
    folder = shutil.copytree(FIXTURES[1], tmp_path / "v2")
    with closing(sqlite3.connect(folder / "delagd.db")) as connection, connection:
        present = int(PRESENT.timestamp())
        connection.execute("INSERT INTO acceptances SELECT id, ?1, ?1 FROM classes WHERE ?2", (present, accepted))
    with opened(folder) as (_, status):
        backfill(Runner(status, StorySource(1), takes="home".__eq__), [window(1)])
        assert status.classes()[0].last_run.result.comparison == ("same" if accepted else "worse")
