"""Suggests a `rewrite` rule where operations hold names or ids that no folding knows."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import islice

_FEW_NAMES = 20
"""So many names that differ only in one part are a swamp if most occur just once."""
_MANY_NAMES = 200
"""So many are one however often they occur: nobody writes that many endpoints under one prefix."""
_MOST_NAMES = 5000
_LONGEST_PREFIX = 200
"""These two bound the work."""
_SEPARATOR = re.compile(r"[/\s:=._#@(-]")
_PART = re.compile(r"[^/\s]+")


def suggest_rewrite(requests: Mapping[tuple[str, str], int]) -> str | None:
    """A sentence with the rule, or None if no names swamp. Takes how often each service and operation occurs."""
    if len(requests) < _FEW_NAMES:
        return None
    parts: defaultdict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    examples: dict[tuple[str, str], str] = {}
    for (service, operation), count in islice(requests.items(), _MOST_NAMES):
        for separator in _SEPARATOR.finditer(operation, 0, _LONGEST_PREFIX):
            if part := _PART.match(operation, separator.end()):
                key = service, operation[: separator.end()]
                parts[key][part[0]] = parts[key].get(part[0], 0) + count
                examples[key] = min(examples.get(key, operation), operation)
    swamps = {key: len(found) for key, found in parts.items() if _swamp(found)}
    if not swamps:
        return None
    # A shorter prefix takes in the same names, and the harmless ones beside them.
    service, prefix = key = max(
        (key for key in swamps if swamps[key] >= 0.9 * max(swamps.values())), key=lambda key: (len(key[1]), key)
    )
    literal = re.sub(r"\\([ #&~-])", r"\1", re.escape(prefix)).replace(r"\{id\}", r"[^/\s]+")
    pattern = rf"^({literal})[^/\s]+".replace("'", "''")
    return (
        f"At least {swamps[key]:,} operations of {service} differ only in one part, such as {examples[key]!r}, so "
        f"their times are not added up. Add to spans.rewrite: {{service: {json.dumps(service, ensure_ascii=False)}, "
        f"pattern: '{pattern}', replacement: '\\1{{name}}'}}"
    )


def _swamp(counts: Mapping[str, int]) -> bool:
    once = sum(count == 1 for count in counts.values())
    return len(counts) >= _MANY_NAMES or (len(counts) >= _FEW_NAMES and 2 * once > len(counts))
