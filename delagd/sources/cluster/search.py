"""Searches whose answer is whole, or that fail."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from urllib.parse import quote

import msgspec

from delagd.config.source import ElasticsearchSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import DelagdError, RunError
from delagd.formats import Page, decode_page, normal_trace_id, source_fields
from delagd.sources.cluster.client import Client, RefusedError, TransientError
from delagd.sources.cluster.layouts import LAYOUTS
from delagd.sources.cluster.queries import Query, all_of, any_of, shuffled
from delagd.sources.http.replies import describe_body
from delagd.traces.batch import SpanBatch

log = logging.getLogger(__name__)

# Leaves out each hit's index, id and score, which weigh about as much as its span.
_WANTED = "filter_path=_scroll_id,timed_out,_shards,_clusters,hits.total,hits.hits._source,error"
PAGE_FILL = 0.9
"""Leaves room in a page for more spans than were expected."""
_SMALLEST_PAGE = 100
_CLOSING_SECONDS = 5
_SOME_SPANS = 100
_FILTER_PAYS_FROM = 2
"""How many times smaller a filter must make the answers. It costs the server about two thirds more CPU."""


class NoIndexError(RunError):
    """The server takes a wildcard that matches nothing for an empty index, which would look like no traffic."""


class Searcher:
    """Plain searches wherever a page will do, since they are safe to repeat and leave nothing open."""

    def __init__(
        self,
        client: Client,
        rules: SpanRules,
        root: RootSelector | None = None,
        settings: ElasticsearchSettings | None = None,
        indices: str | None = None,
    ) -> None:
        """`settings` can name another pattern or format than the client's, and `indices` a part of its indices."""
        self.settings = settings or client.settings
        self.rules = rules
        self.root = root
        """Its tags are fetched as well."""
        self.indices = indices
        self.page_size = min(client.settings.page_size, client.settings.max_documents_per_second or 2**31)
        """Falls when the cluster finds pages too large."""
        self.filtered: bool | None = None
        """Whether pages hold only the fields in use. They do until that has been weighed."""
        self.spellings: defaultdict[str, set[str]] = defaultdict(set)
        """For the trace ids seen that are not stored as lower-case hex, how they are."""
        self._client = client
        self._fields = source_fields(self.settings.format, rules, root)
        self._has_index = False
        id_key = LAYOUTS[self.settings.format][0].trace_id.rpartition(".")[2]
        self._odd_id = re.compile(rb'%b": ?("[0-9a-f]*+[^"\\]++")' % id_key.encode())
        index = quote(indices or self.settings.index_pattern, safe="*,:")
        self._search = f"/{index}/_search?allow_partial_search_results=false&{_WANTED}"
        self._keep_alive = f"{max(60, round(2 * self.settings.timeout.total_seconds()))}s"

    def spelt(self, trace_ids: Iterable[str]) -> list[str]:
        """The ids, and the other spellings under which they were seen."""
        return [form for each in trace_ids for form in (each, *self.spellings.get(each, ()))]

    def count(self, query: Query) -> int:
        total = self._ask({"query": query, "size": 0, "track_total_hits": True}).total
        if total is None:
            raise RunError("the server does not count hits exactly; it must support track_total_hits")
        return total

    def count_each(self, queries: Sequence[Query]) -> list[int]:
        body = {"query": any_of(*queries), "size": 0, "aggs": {"each": {"filters": {"filters": queries}}}}

        def attempt() -> list[int]:
            reply = self._send(f"{self._search},aggregations", body)
            self._checked(self._decoded(reply))
            # Where the cluster skips every shard, it may leave out the aggregation.
            buckets = msgspec.json.decode(reply).get("aggregations", {}).get("each", {}).get("buckets")
            return [bucket["doc_count"] for bucket in buckets] if buckets else [0] * len(queries)

        return self._client.retrying(attempt)

    def finds_any(self, query: Query) -> bool:
        """Cheap also across all indices, as the server stops counting early."""
        return self._ask({"query": query, "size": 0}).total != 0

    def try_every_index(self) -> None:
        """Raises UnreadableError also for a closed index that a wildcard would pass over without a word."""
        self._ask({"query": {"match_none": {}}, "size": 0}, f"{self._search}&expand_wildcards=open,closed")

    def weigh_filter(self, query: Query, spans: float) -> None:
        """Once, before many such spans are read: a `_source` filter saves much if they hold logs, and else little."""
        if self.filtered is not None or spans <= self.page_size:
            return
        sizes = []
        for fields in (self._fields, True):
            before = self._client.cost["bytes"]
            self._ask({"query": query, "size": min(_SOME_SPANS, self.page_size), "_source": fields})
            sizes.append(self._client.cost["bytes"] - before)
        self.filtered = sizes[1] >= _FILTER_PAYS_FROM * sizes[0]

    def sample(self, query: Query, size: int) -> tuple[SpanBatch, float]:
        """At most a page of its spans, drawn at random, and how many each stands for."""
        page, total = self._page(shuffled(query), size)
        return page.spans, total / page.hits if page.hits else 1

    def last_by(self, field: str, query: Query) -> SpanBatch:
        """The span, if there is any, with the largest value of a number or a date."""
        order = {field: {"order": "desc", "unmapped_type": "long"}}
        return self._ask({"query": query, "size": 1, "_source": self._fields, "sort": [order]}).spans

    def one_page(self, query: Query) -> SpanBatch | int:
        """All the spans if a page holds them, or else how many there are."""
        page, total = self._page(query)
        return page.spans if page.hits >= total else total

    def _page(self, query: Query, best: int | None = None) -> tuple[Page, int]:
        def attempt() -> Page:
            page = self._checked(self._first_page(self._search, query, best))
            if page.hits < min(page.total or 0, self.page_size, best or self.page_size):
                raise TransientError(f"a page gave {page.hits} of {page.total} spans")
            return page

        page = self._client.retrying(attempt)
        return page, self.count(query) if page.total is None else page.total

    def pages(self, query: Query, *, expected: int) -> list[SpanBatch]:
        """The whole answer. `expected` is a guess at the number of hits."""
        if expected <= self.page_size and not isinstance(spans := self.one_page(query), int):
            return [spans]
        return self._client.retrying(partial(self._scroll, query))

    def _ask(self, body: Query, path: str | None = None) -> Page:
        return self._client.retrying(lambda: self._checked(self._request(path or self._search, body)))

    def _scroll(self, query: Query) -> list[SpanBatch]:
        """One pass. After a failure the cursor may have moved past a lost page, so the caller starts again."""
        batches: list[SpanBatch] = []
        cursor, seen = None, 0
        try:
            page = self._first_page(f"{self._search}&scroll={self._keep_alive}", query)
            total = page.total
            while True:
                cursor = page.scroll_id or cursor
                if not self._checked(page).hits:
                    break
                batches.append(page.spans)
                seen += page.hits
                if seen == total:
                    break
                page = self._next_page(cursor, may_repeat=total is not None)
        finally:
            self._close(cursor)
        if total is not None and seen != total:
            raise TransientError(f"a cursor gave {seen} of {total} spans")
        return batches

    def _first_page(self, path: str, query: Query, best: int | None = None) -> Page:
        """With `best`, only so many hits, by their score."""
        body = {
            "query": query,
            "size": min(self.page_size, best or self.page_size),
            "_source": True if self.filtered is False else self._fields,
            "sort": ["_score" if best else "_doc"],
            "track_total_hits": True,
        }
        try:
            return self._request(path, body)
        except TransientError as error:
            if error.status == 429:
                self._shrink_pages()
            raise
        except RefusedError as error:
            if "is too large" in str(error) and self._shrink_pages():  # a lowered index.max_result_window
                return self._first_page(path, query, best)
            raise

    def _next_page(self, cursor: str | None, *, may_repeat: bool) -> Page:
        """With a total to check against, a page that was turned away can be asked for again."""
        if cursor is None:
            raise RunError("the server opened no cursor for an answer longer than a page; it must support scroll")
        attempt = partial(
            self._request, f"/_search/scroll?{_WANTED}", {"scroll": self._keep_alive, "scroll_id": cursor}
        )
        try:
            return self._client.while_busy(attempt) if may_repeat else attempt()
        except (RefusedError, NoIndexError) as error:
            raise TransientError(f"the cursor was lost: {error}") from None

    def _close(self, cursor: str | None) -> None:
        if cursor is None:
            return
        body = {"scroll_id": [cursor]}
        try:
            self._client.retrying(partial(self._client.send, "DELETE", "/_search/scroll", body, _CLOSING_SECONDS), 2)
        except DelagdError as error:
            if not (isinstance(error, RefusedError) and error.status == 404):
                log.warning("a cursor could not be closed, and will expire in %s: %s", self._keep_alive, error)

    def _request(self, path: str, body: Query) -> Page:
        return self._decoded(self._send(path, body))

    def _send(self, path: str, body: Query) -> bytes:
        try:
            return self._client.send("POST", path, body)
        except RefusedError as error:
            if "index_not_found" not in str(error):
                raise
            # Under a wildcard, it is an old index that was deleted while the search ran.
            if all("*" in name for name in self.settings.index_pattern.split(",")):
                raise TransientError(str(error)) from None
            raise self._no_index() from None

    def _decoded(self, reply: bytes) -> Page:
        try:
            page = decode_page(self.settings.format, reply, self.rules, self.root)
        except DelagdError:
            raise TransientError(f"{self._client.last_url} answered with {describe_body(reply)}") from None
        for spelling in {each[1:-1].decode(errors="replace") for each in self._odd_id.findall(reply)}:
            self.spellings[normal_trace_id(spelling)].add(spelling)
        self._client.received(page.hits)
        return page

    def _checked(self, page: Page) -> Page:
        if page.timed_out:
            raise TransientError("the search timed out in the cluster, and its answer is partial")
        if page.shards_failed:
            causes = self._client.quote("; ".join(page.shard_failures) or "no reason given")
            raise TransientError(f"{page.shards_failed} of {page.shards_total} shards failed: {causes}")
        if page.clusters_missing:
            raise TransientError(f"{page.clusters_missing} of the remote clusters gave no answer, or a part")
        if page.shards_total == 0 and not (page.hits or page.total or self._has_index):
            # OpenSearch Serverless counts no shards in any answer.
            if self._request(self._search, {"query": all_of(), "size": 0}).total == 0:
                raise self._no_index()
            self._has_index = True
        return page

    def _shrink_pages(self) -> bool:
        if self.page_size <= _SMALLEST_PAGE:
            return False
        self.page_size //= 2
        return True

    def _no_index(self) -> NoIndexError:
        # Elasticsearch leaves out of a wildcard, without a word, the indices that the account may not read.
        readable = " that this account may read" if self.settings.has_credentials else ""
        return NoIndexError(
            f"source.index {self.settings.index_pattern!r} matches no index{readable} at {self._client.last_url}"
        )
