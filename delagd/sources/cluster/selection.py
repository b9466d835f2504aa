"""Says in queries, as nearly as they allow, which spans some classes mean. Each query errs towards more."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from delagd.config.spans import Rewrite, RootSelector, SpanRules
from delagd.model.table import CLIENT_SUFFIX
from delagd.sources.cluster.layouts import Layout
from delagd.sources.cluster.queries import Query, all_of, any_of, exactly, shaped_like, surely
from delagd.traces.naming import PLACEHOLDER, UNKNOWN, Namer, fold_ids
from delagd.traces.statements import fold_sql

_LONGEST_INDEXED_NAME = 256
_MOST_WILDCARDS = 50
_NOT_LITERAL = re.compile(r"\\(?:g<\w+>|\d+|.)|\s+")


@dataclass(frozen=True)
class Selection:
    layout: Layout
    rules: SpanRules
    plain: bool = False
    """Without nested and wildcard queries, which some mappings and clusters refuse."""

    def of_classes(self, roots: Iterable[RootSelector]) -> Query:
        """One query of a few clauses, however many the classes are."""
        named: set[str] = set()
        whole: set[str] = set()
        operations: set[str] = set()
        for root in roots:
            if root.service == UNKNOWN or len(root.service) > _LONGEST_INDEXED_NAME:
                return all_of()
            forms = self._forms(root)
            (named if forms else whole).add(root.service)
            operations |= forms
        clauses = [self._served(whole)] if whole else []
        clauses += [self.of_names(named, operations)] if named else []
        return any_of(*clauses) if clauses else {"match_none": {}}

    def of_names(self, services: Iterable[str], operations: Collection[str]) -> Query:
        """An operation with a folded id stands for every name of its shape."""
        folded = sorted(each for each in operations if PLACEHOLDER in each and self.rules.fold_ids)
        if len(folded) > (0 if self.plain else _MOST_WILDCARDS):
            return self._served(services)
        shapes = (shaped_like(self.layout.names, each.split(PLACEHOLDER)) for each in folded)
        return all_of(self._served(services), any_of(exactly(self.layout.names, operations), *shapes))

    def only(self, names: Iterable[tuple[str, str]]) -> Query:
        """Never true of another service or operation, and so fit for excluding."""
        by_service = defaultdict(list)
        for service, operation in names:
            by_service[service].append(operation)
        services = [self.layout.service, *self.layout.other_services]
        return any_of(
            *(all_of(surely(services, [one]), surely(self.layout.names, by_service[one])) for one in by_service)
        )

    def _served(self, services: Iterable[str]) -> Query:
        spellings = (form for each in services for form in self.layout.spellings(each))
        return exactly([self.layout.service, *self.layout.other_services], spellings)

    def _forms(self, root: RootSelector) -> set[str]:
        """The names that its operation may be stored under. None is known for a pattern, or for a rule's work."""
        operation = root.operation
        if operation is None or operation == UNKNOWN or len(operation) > _LONGEST_INDEXED_NAME:
            return set()
        if any(_may_give(rule, root.service, operation) for rule in self.rules.rewrite):
            return set()
        written = {
            form for name in (operation, operation.removesuffix(CLIENT_SUFFIX)) for form in self.layout.spellings(name)
        }
        forms = written | {Namer(self.rules).rewrite(form, root.service) for form in written}
        if self.rules.fold_ids and any(fold_sql(sql := form.replace("?", "1")) != sql for form in forms):
            return set()
        if self.rules.append_route:  # stored as `POST` or as `HTTP POST`
            forms |= {" ".join(form.split(" ")[:words]) for form in forms for words in (1, 2)}
        return forms


def _may_give(rule: Rewrite, service: str, operation: str) -> bool:
    """The last rule to change a name leaves its own words in it, unless they are then folded."""
    if rule.service is not None and rule.service.lower() != service.lower():
        return False
    if (
        PLACEHOLDER in operation
        or "?" in operation
        or re.search(rule.pattern, operation)
        or fold_ids(operation) != operation
    ):
        return True
    return all(words.lower() in operation.lower() for words in _NOT_LITERAL.split(rule.replacement))
