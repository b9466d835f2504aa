"""Says in queries, as nearly as they allow, which spans a class's selector means."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

from delagd.config.spans import RootSelector, SpanRules
from delagd.model.table import CLIENT_SUFFIX
from delagd.sources.cluster.layouts import Layout
from delagd.sources.cluster.queries import Query, all_of, any_of, exactly, none_of, shaped_like, surely
from delagd.traces.naming import UNKNOWN, Namer
from delagd.traces.roots import Matcher
from delagd.traces.statements import fold_sql

_FOLDED_ID = "{id}"
_LONGEST_INDEXED_NAME = 256
_MOST_EXCLUDED_NAMES = 1000


@dataclass(frozen=True)
class Selection:
    layout: Layout
    rules: SpanRules
    root: RootSelector | None
    """None selects every root."""
    plain: bool = False
    """Without nested and wildcard queries, which some mappings and clusters refuse."""

    @property
    def anywhere(self) -> bool:
        return self.root is not None and self.root.anywhere

    def possible(self) -> list[Query]:
        """What every root of the class satisfies."""
        return [clause for clause in (self._served(), self._named(), self.layout.recorded()) if clause]

    def likely(self) -> Query:
        """What nearly every root of the class satisfies, and few of the other possible spans."""
        tags = {} if self.root is None or self.plain else self.root.tags
        placed = [] if self.anywhere else [self.layout.parentless(plain=self.plain)]
        return all_of(*placed, *(self.layout.tagged(*tag) for tag in tags.items()))

    def without(self, operations: Iterable[str]) -> list[Query]:
        """Excludes those of the names that no root of the class can be stored under."""
        if self.root is None:
            return []
        service, namer, matcher = self.root.service, Namer(self.rules), Matcher(self.root, self.rules)

        def is_foreign(name: str) -> bool:
            rewritten = namer.rewrite(name, service)
            takes_a_route = rewritten != namer.rewrite(name, service, route="/")
            ours = (matcher.named(service, rewritten, calling, self.layout.lower_case) for calling in (False, True))
            return not (takes_a_route or any(ours))

        foreign = list(islice(filter(is_foreign, operations), _MOST_EXCLUDED_NAMES))
        return [none_of(surely(self.layout.names, foreign))] if foreign else []

    def _served(self) -> Query | None:
        if self.root is None or self.root.service == UNKNOWN or len(self.root.service) > _LONGEST_INDEXED_NAME:
            return None
        return exactly([self.layout.service, *self.layout.other_services], self.layout.spellings(self.root.service))

    def _named(self) -> Query | None:
        """A pattern, or a rule's work undone, is beyond a query: the servers' regular expressions differ from ours."""
        root, names = self.root, self.layout.names
        if root is None or root.operation is None or root.operation == UNKNOWN:
            return None
        if any(rule.service is None or rule.service.lower() == root.service.lower() for rule in self.rules.rewrite):
            return None
        written = {root.operation, root.operation.removesuffix(CLIENT_SUFFIX)}
        forms = {Namer(self.rules).rewrite(form) for name in written for form in self.layout.spellings(name)}
        folded = sorted(form for form in forms if _FOLDED_ID in form and self.rules.fold_ids)
        if len(root.operation) > _LONGEST_INDEXED_NAME or (folded and self.plain):
            return None
        if self.rules.fold_ids and any(fold_sql(sql := form.replace("?", "1")) != sql for form in forms):
            return None
        if self.rules.append_route:  # stored as `POST` or as `HTTP POST`
            forms |= {" ".join(form.split(" ")[:words]) for form in forms for words in (1, 2)}
        return any_of(exactly(names, forms), *(shaped_like(names, form.split(_FOLDED_ID)) for form in folded))
