import pytest

from delagd.config.loader import load_settings
from delagd.daemon.reloading import Reloader
from delagd.daemon.status import Status
from delagd.history.database import History


def text(slo, more=""):
    return f"source: {{type: elasticsearch}}\nclasses: [{{name: home, root: {{service: web}}, slo: {slo}}}]\n{more}"


def publish(folder, version, content):
    """As the kubelet updates a ConfigMap: a new folder, and a swap of the link that leads to it."""
    (folder / version).mkdir()
    (folder / version / "delagd.yaml").write_text(content)
    (folder / "..next").symlink_to(version)
    (folder / "..next").replace(folder / "..data")


@pytest.fixture
def path(tmp_path):
    publish(tmp_path, "..1", text("1s"))
    (tmp_path / "delagd.yaml").symlink_to("..data/delagd.yaml")
    return tmp_path / "delagd.yaml"


@pytest.fixture
def status(path):
    settings = load_settings(path)
    with History(settings.history.path) as history:
        yield Status(settings, history)


def test_a_changed_configmap_is_taken_up_once_it_holds_still(path, status, caplog):
    reloader = Reloader(path, status)
    assert not reloader.changed()
    publish(path.parent, "..2", text("2s"))
    assert [reloader.changed(), reloader.changed(), reloader.reload(), reloader.changed()] == [False, True, True, False]
    assert (status.settings.classes[0].slo.ms, "restart" in caplog.text) == (2000, False)


def test_a_change_during_the_start_is_not_lost(path, status):
    path.write_text(text("2s"))
    assert Reloader(path, status).changed()


@pytest.mark.parametrize("spoil", [lambda path: path.write_text(text("2")), lambda path: path.unlink()])
def test_a_bad_file_keeps_the_old_settings_and_is_reported_once(path, status, spoil, caplog):
    reloader, before = Reloader(path, status), status.settings
    spoil(path)
    assert [reloader.changed(), reloader.changed(), reloader.reload(), reloader.changed()] == [
        False,
        True,
        False,
        False,
    ]
    assert (status.settings, status.reload_succeeded) == (before, False)
    assert f"kept the old settings: {path}" in caplog.text
    path.write_text(text("3s"))
    assert (reloader.reload(), status.reload_succeeded) == (True, True)


def test_keys_that_need_a_restart_stay_and_the_rest_changes(path, status, caplog):
    path.write_text(text("1s", "web: {listen: ':1', external_url: 'http://delagd'}\nhistory: {path: other.db}"))
    assert Reloader(path, status).reload()
    web, history = status.settings.web, status.settings.history
    assert (web.listen, web.external_url, history.path.name) == ("127.0.0.1:11155", "http://delagd", "delagd.db")
    assert "web.listen changes only with a restart" in caplog.text


def test_the_receiver_cannot_come_with_a_reload(path, status, caplog):
    path.write_text(text("2s").replace("elasticsearch", "otlp"))
    before = status.settings.source
    assert Reloader(path, status).reload()
    assert (status.settings.source, status.settings.classes[0].slo.ms) == (before, 2000)
    assert "a source of type otlp changes only with a restart" in caplog.text
