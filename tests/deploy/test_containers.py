import re
import shutil
from importlib.metadata import version

import yaml

from tests.support.monitoring import DEPLOY, RULES, succeed

COMPOSE = DEPLOY / "compose"


def test_hadolint_finds_nothing_in_the_dockerfile():
    assert succeed("hadolint", "--failure-threshold=style", DEPLOY / "Dockerfile") == ""


def test_every_image_tag_is_the_version_of_the_package():
    texts = [path.read_text() for path in [DEPLOY / "Dockerfile", *DEPLOY.rglob("*.yaml")]]
    assert set(re.findall(r"(?:\bdelagd:|newTag: |appVersion: )(\d+\.\d+\.\d+)", "".join(texts))) == {version("delagd")}


def test_the_compose_file_follows_its_specification():
    assert "ok" in succeed("check-jsonschema", "--builtin-schema=vendor.compose-spec", COMPOSE / "compose.yaml")


def test_compose_mounts_files_that_exist_and_publishes_on_loopback_only():
    services = yaml.safe_load((COMPOSE / "compose.yaml").read_text())["services"].values()
    mounted = [volume.split(":")[0] for service in services for volume in service["volumes"] if volume.startswith(".")]
    assert [path for path in mounted if not (COMPOSE / path).exists()] == []
    assert {port.split(":")[0] for service in services for port in service.get("ports", [])} == {"127.0.0.1"}


def test_delagd_and_prometheus_accept_their_compose_configuration(tmp_path):
    assert "delagd.yaml" in succeed("delagd", "check", "-c", COMPOSE / "delagd" / "delagd.yaml")
    shutil.copy(RULES, tmp_path)
    assert "1 rule files" in succeed("promtool", "check", "config", shutil.copy(COMPOSE / "prometheus.yaml", tmp_path))
