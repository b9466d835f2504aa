import json
import os
from concurrent.futures import BrokenExecutor

import pytest

from delagd.config.spans import SpanRules
from delagd.daemon.executors.local import process_pool
from delagd.formats import read_files
from tests.support.reads import contents, documents


@pytest.mark.parametrize("dead", [False, True])
def test_another_process_decodes_to_the_same_table_and_its_death_loses_nothing(tmp_path, dead):
    (path := tmp_path / "spans.jsonl").write_text("".join(f"{json.dumps(each)}\n" for each in documents(5000)))
    (alone,) = read_files([path], SpanRules()).values()
    sent = []
    with process_pool(1) as pool:
        if dead:
            assert isinstance(pool.submit(os._exit, 1).exception(), BrokenExecutor)
        (shared,) = read_files([path], SpanRules(), submit=lambda *task: sent.append(1) or pool.submit(*task)).values()
    assert (len(sent) > 1, contents(shared)) == (True, contents(alone))
