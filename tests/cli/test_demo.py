import json
import os
import re
import socket
from urllib.request import urlopen

import pytest

from tests.support.browser import chromium, overflowing, visiting
from tests.support.needs import program
from tests.support.processes import delagd, eventually, running
from tests.support.scrapes import Scrape

STORY = {
    "new": ("home", "catalog:list", "callee"),
    "known": ("home", "pricing:quote", "callee"),
    "regressed": ("checkout", "web:payment.charge [client]", "network"),
    "improved": ("checkout", "stock:reserve", "callee"),
    "resolved": ("search", "search:query", "callee"),
}


def test_the_demo_serves_each_state_with_its_true_cause_and_leaves_nothing_behind(tmp_path):
    log, scratch = tmp_path / "demo.log", tmp_path / "scratch"
    scratch.mkdir()
    command = [program("delagd"), "demo", "--listen", "127.0.0.1:0"]
    with running(command, log, cwd=scratch, env=os.environ | {"TMPDIR": str(scratch)}) as process:

        def announced():
            assert process.poll() is None, log.read_text()
            return re.search(r"Open (http://\S+)", log.read_text())

        url = eventually(announced, "the demo to listen", seconds=180)[1]
        with urlopen(f"{url}/api/v1/patterns", timeout=60) as reply:
            patterns = json.load(reply)["patterns"]
        found = [
            (each["state"], (each["class"], each["culprits"][0], each["explanation"]["location"])) for each in patterns
        ]
        assert sorted(found) == sorted(STORY.items())
        assert len(Scrape.of(url).labels("pattern_f1_ratio", request_class="home")) == 2
        assert_reads_well(url, patterns)
    assert (process.returncode, list(scratch.iterdir())) == (0, [])
    assert "catalog, in its new release 2.4" in log.read_text()


def assert_reads_well(url, patterns):
    with chromium() as browser:
        with visiting(browser, url) as page:
            assert page.inner_text("h1") == "catalog, payment and stock got slower"
            assert sorted(page.locator(".classes .cause .badge").all_inner_texts()) == sorted(STORY)
            assert "service.version = 2.3" in page.inner_text(".pattern.improved h3")
            assert "k8s.pod.name = search-2" in page.inner_text(".pattern.resolved h3")
            assert page.locator("tr.culprit").first.is_visible()
        with visiting(browser, url, width=340, scheme="dark") as page:
            assert overflowing(page) == []
            for pattern in patterns:
                page.goto(f"{url}/patterns/{pattern['id']}")
                assert (page.inner_text("tr.culprit b"), overflowing(page)) == (pattern["culprits"][0], [])


def test_once_prints_the_findings_and_exits():
    done = delagd("demo", "--once")
    assert (done.returncode, done.stderr) == (0, "")
    assert sorted(re.findall(r"^  (\w+) ", done.stdout, re.MULTILINE)) == sorted(STORY)


def test_its_spans_are_a_file_for_analyze():
    done = delagd("analyze", "-", "--slo", "400ms", "--format", "json", input=delagd("demo", "--spans").stdout)
    checkout, *others = json.loads(done.stdout)["classes"]
    assert [each["culprits"][0] for each in checkout["patterns"]] == [STORY["regressed"][1], STORY["improved"][1]]
    assert {each["name"] for each in others} == {"web:GET /", "web:GET /search"}


def test_a_port_in_use_is_all_that_it_reports():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = delagd("demo", "--listen", address)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == f"delagd: cannot listen on {address}: Address already in use\n"


@pytest.mark.parametrize("address", ["11155", "localhost:70000"])
def test_a_bad_address_is_refused_at_once(address):
    done = delagd("demo", "--listen", address)
    assert (done.returncode, done.stdout) == (2, "")
    assert "is not an address" in done.stderr
