"""How spans are named, repaired and assigned to a class."""

from delagd.config.section import Section


class RootSelector(Section, frozen=True, kw_only=True):
    """Chooses a class's requests by their root span. Every condition that is given must hold."""

    service: str
    operation: str | None = None
    """The name after rewriting."""
    operation_pattern: str | None = None
    """A regular expression for the whole name after rewriting."""
    tags: dict[str, str] = {}


class SpanRules(Section, frozen=True, kw_only=True):
    """The `spans` section."""

    fold_ids: bool = True
