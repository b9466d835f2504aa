import json

import pytest

from delagd.config.settings import Settings
from delagd.config.source import FilesSettings
from delagd.errors import RunError
from delagd.sources.opening import source_of
from tests.support import documents as written
from tests.support.reads import WINDOW, contents, documents, read, request_class


def read_paths(*paths):
    return source_of(Settings(source=FilesSettings(paths=paths))).read_class(WINDOW, request_class())


def test_files_give_the_table_that_a_cluster_does(one_store, tmp_path):
    stored = documents(20) + documents(5, start=WINDOW.end)
    spans = written.from_jaeger_documents(stored)
    (folder := tmp_path / "odd [name]" / "deep").mkdir(parents=True)
    (folder / "jaeger.json").write_text(json.dumps(written.jaeger_api(spans[:42])))
    (folder / "zipkin.json").write_text(json.dumps([written.zipkin(each) for each in spans[42:]]))
    (folder / ".half-written.json").write_text("[{")

    expected = contents(read(one_store.url, one_store.load("jaeger", stored)))

    assert len(expected[1]) == 20
    assert contents(read_paths(folder.parent / "**/*.json", folder / "jaeger.json")) == expected
    assert contents(read_paths(folder.parent)) == expected


def test_a_pattern_that_matches_no_file_is_not_taken_for_silence(tmp_path):
    with pytest.raises(RunError, match=r"source\.paths: no file matches .*\*\.jsn"):
        read_paths(tmp_path / "*.jsn")
