import json
import logging
import re

from delagd.config.settings import LoggingSettings
from delagd.daemon.logs import configure_logging

log = logging.getLogger("delagd.test")
FORGED = "a\n2026 ERROR forged \x1b[2J"


def test_a_text_line_has_its_fields_and_cannot_be_forged(capsys):
    configure_logging(LoggingSettings())
    log.debug("hidden")
    log.info("read %s", FORGED, extra={"request_class": 'my "home"'})
    time, rest = capsys.readouterr().err.split(" ", 1)
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", time)
    assert rest == 'INFO    read a\\n2026 ERROR forged \\x1b[2J request_class="my \\"home\\""\n'


def test_json_keeps_even_a_traceback_on_one_line(capsys):
    configure_logging(LoggingSettings(format="json"))
    log.error("%s", FORGED, exc_info=KeyError("x"), extra={"pattern_id": "3f"})
    (line,) = capsys.readouterr().err.splitlines()
    expected = {"level": "error", "message": FORGED, "traceback": "KeyError: 'x'", "pattern_id": "3f"}
    assert json.loads(line) | {"time": ""} == expected | {"time": ""}


def test_the_http_libraries_stay_silent_at_debug_level(capsys):
    configure_logging(LoggingSettings(level="debug"))
    logging.getLogger("elastic_transport.node").warning("http://me:hunter2@es")
    log.debug("ours")
    assert capsys.readouterr().err.split()[2:] == ["ours"]
