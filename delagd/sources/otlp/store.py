"""Reads a window from the received exports. Each is decoded once, and then read from the kept spans."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from importlib.metadata import version
from math import inf

from delagd.config.otlp import OtlpSettings
from delagd.formats import Reader, decode_exports
from delagd.sources.kept import SpanStore, StoreError, open_store
from delagd.sources.kept.store import Batches
from delagd.sources.otlp.inbox import Inbox, inbox_path, room_for_each_file
from delagd.sources.requests import Search, with_tag_keys
from delagd.sources.scanning import ScannedStore, in_memory
from delagd.sources.store import Store

log = logging.getLogger(__name__)

_MARGIN_SECONDS = 300
"""How far outside the window a request's other spans may start."""
_RECENT_SECONDS = 3 * 3600
"""Spans stay decoded so long, since recent windows are counted again."""


@contextmanager
def open_received(settings: OtlpSettings, keep: bool, search: Search) -> Iterator[Store]:
    """Without `keep`, the daemon's decoded spans are left alone: a command may read with other rules."""
    with ExitStack() as stack:
        inbox, window = stack.enter_context(closing(Inbox(inbox_path(settings)))), search.window
        gap = inbox.gap(window, time.time())
        parts = inbox.parts(window.start.timestamp() - _MARGIN_SECONDS, window.end.timestamp() + _MARGIN_SECONDS)
        kept = None
        if keep:
            try:
                kept = stack.enter_context(_kept(settings, inbox, parts, search))
            except StoreError as error:
                log.warning("decoding the received spans anew, as they cannot be kept: %s", error)
        if kept is not None:
            batches = partial(kept.batches, window, Reader(search.rules, search.decoding).no_spans())
            yield ScannedStore(search, batches, gap=gap, quick_count=kept.count)
        else:
            exports = (export for part in parts for export in inbox.exports(part))
            yield ScannedStore(search, in_memory(decode_exports(exports, search.rules, search.decoding)), gap=gap)


@contextmanager
def _kept(settings: OtlpSettings, inbox: Inbox, parts: dict[int, str], search: Search) -> Iterator[SpanStore]:
    def read(name: bytes) -> Batches:
        yield from decode_exports(inbox.exports(int(name)), search.rules, with_tag_keys(store.tag_keys))
        return None

    path, recipe = inbox_path(settings), repr((version("delagd"), search.rules))
    path = path.with_name(f"{path.name}.spans")
    with open_store(path, recipe, search.decoding.tag_keys, room_for_each_file(settings)) as store:
        recent = set(map(_name, inbox.parts(time.time() - _RECENT_SECONDS, inf)))
        store.update_by_stamps({_name(part): stamp for part, stamp in parts.items()}, read, recent)
        yield store


def _name(part: int) -> bytes:
    """Sorts in the order of arrival."""
    return b"%020d" % part
