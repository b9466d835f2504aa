"""A cause's id and states from window to window, on tables with sites."""

from benchmarks.deployment import Fault, request_class
from delagd.config.spans import RootSelector
from tests.support.stored import causes, command

BUSY = {"home": 400}


def test_a_cause_that_is_fixed_and_returns_with_another_delay_keeps_its_id(deploy):
    deployment = deploy(Fault("orders", 2, 5, share=0.2), Fault("orders", 10, added_ms=1500, share=0.2), rates=BUSY)
    deployment.play(12)
    assert causes(deployment) == {("orders", True): "NkkIIxRk"}


def test_growth_and_shrinking_are_each_reported_once(deploy):
    steps = Fault("orders", 2, 5, share=0.1), Fault("orders", 5, 8, share=0.5), Fault("orders", 8, share=0.2)
    deployment = deploy(*steps, rates=BUSY)
    deployment.play(11)
    assert causes(deployment) == {("orders", True): "NkkRkkIkk"}


def test_another_site_is_another_cause_and_leaves_the_first_as_it_is(deploy):
    deployment = deploy(Fault("orders", 2, share=0.2), Fault("pricing", 5, 8, 900, share=0.3), rates=BUSY)
    deployment.play(11)
    assert causes(deployment) == {("orders", True): "Nkkkkkkkk", ("pricing", True): "NkkIIx"}


def test_a_usual_cause_and_a_change_at_its_site_are_two(deploy):
    deployment = deploy(Fault("catalog", 4, 7, 2000, share=0.3), rates=BUSY, slow_path=0.1)
    deployment.play(10)
    assert causes(deployment) == {("catalog", False): "Nkkkkkkkkk", ("catalog", True): "NkkIIx"}


def test_a_usual_cause_outlasts_an_incident_that_strikes_every_request(deploy):
    deployment = deploy(Fault("orders", 4, 9), rates=BUSY, slow_path=0.1)
    deployment.play(11)
    assert causes(deployment)["catalog", False] == "Nkkkkkkkkkk"


def test_a_cause_does_not_resolve_because_its_requests_now_fail(deploy):
    deployment = deploy(Fault("orders", 2, 4, share=0.3), Fault("orders", 4, fails=True), rates=BUSY)
    deployment.play(10)
    assert "x" not in causes(deployment)["orders", True]


def test_a_rare_cause_resolves_only_after_enough_requests_to_have_shown(deploy):
    deployment = deploy(Fault("orders", 2, 4, share=0.03), rates={"home": 1000})
    deployment.play(4)
    deployment.traffic.arrived = 0.07
    deployment.play(12)
    assert causes(deployment)["orders", True].index("x") > 5


def test_its_wording_holds_still_while_it_picks_the_same_requests(deploy):
    deployment, wordings = deploy(Fault("orders", 2, share=0.5)), []
    deployment.play(3)
    for minute, bound in ((4, 222.2), (5, 30.0)):
        with deployment.history.writing() as connection:
            change = "json_set(pattern, '$.predicates[0].min', ?, '$.description', 'as stored')"
            connection.execute(f"UPDATE patterns SET pattern = {change}", (bound,))
        deployment.play(minute)
        wordings += [each.description for each in deployment.view().last_run.result.patterns]
    assert [each == "as stored" for each in wordings] == [True, False]


def test_too_little_traffic_opens_no_cause_and_changes_no_state(deploy):
    deployment = deploy(Fault("orders", 2, 3, share=0.2), Fault("pricing", 3), rates=BUSY)
    deployment.play(3)
    deployment.traffic.arrived = 0.05
    deployment.play(7)
    assert causes(deployment) == {("orders", True): "NNNNN"}


def test_a_changed_slo_keeps_the_id_and_is_no_regression(deploy):
    deployment = deploy(Fault("orders", 2, share=0.3), rates=BUSY, classes=(request_class("home", 580),))
    deployment.play(4)
    (before,) = deployment.view().patterns
    deployment.configure(classes=(request_class("home"),))
    assert deployment.backfill(3, 5) == {"stored": 2}, "the latest window is judged again"
    (after,) = deployment.view().patterns
    assert after.current.impact > 1.8 * before.current.impact
    assert (after.id, causes(deployment)) == (before.id, {("orders", True): "Nkk"})


def test_a_changed_root_starts_a_new_history_and_the_old_one_returns_with_the_old_root(deploy):
    deployment = deploy(slow_path=0.2)
    deployment.play(1)
    (old,) = deployment.view().patterns
    deployment.configure(classes=(request_class("home", root=RootSelector(service="app")),))
    deployment.play(2)
    (new,) = deployment.view().patterns
    assert (new.id != old.id, new.state, deployment.status.pattern(old.id)) == (True, "new", None)
    deployment.configure(classes=(request_class("home", labels={"team": "shop"}),))
    assert deployment.view().patterns == (old,)


def test_a_backfill_before_the_first_window_moves_the_start_and_keeps_the_present(deploy):
    deployment = deploy(slow_path=0.2, rates=BUSY)
    deployment.minute = 2
    deployment.play(3)
    (live,) = deployment.view().patterns
    deployment.backfill(0, 2)
    (cause,) = deployment.view().patterns
    assert (cause.id, cause.pattern, causes(deployment)) == (live.id, live.pattern, {("catalog", None): "Nkk"})
    assert cause.first_seen < live.first_seen == deployment.view().last_run.window.end


def test_the_command_shows_who_is_at_fault(deploy, tmp_path):
    deploy(Fault("orders", 2, share=0.3)).play(3)
    assert command(tmp_path, "history").stdout.splitlines()[-1].split()[7:10] == ["changed", "orders", "orders:get"]
