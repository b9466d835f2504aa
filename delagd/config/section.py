"""What every part of the configuration has in common."""

import msgspec


class Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Refuses unknown keys. A subclass checks itself in `__post_init__` and raises ValueError, naming the key."""
