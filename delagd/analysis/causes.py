"""A cause: where its time goes, and which requests it strikes."""

from dataclasses import dataclass

from delagd.analysis.culprits import Blame
from delagd.changes import Effect
from delagd.model.predicates import Predicate


@dataclass(frozen=True)
class Cause:
    predicates: tuple[Predicate, ...]
    blame: Blame
    is_tail: bool = False
    """No break sets its requests apart from the others."""
    effects: tuple[Effect, ...] = ()
    """The changes that it consists of; none for a usual cause."""
