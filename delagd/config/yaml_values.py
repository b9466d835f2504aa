"""Turns YAML nodes into the plain values that the settings' types ask for, noting each key's line.

Going by the types keeps text as it was written (`version: 1.10` and `region: no` are not a number and a boolean), and
lets a message say what would be right.
"""

from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches
from typing import Any

import yaml
from msgspec import inspect as types

from delagd.config.document import LineError, line_of

_MOST_VALUES = 100_000
_TYPOGRAPHIC_QUOTES = "\u2018\u2019\u201c\u201d\u201e"
_SCALAR_NAMES = {types.IntType: "a whole number", types.FloatType: "a number", types.BoolType: "true or false"}


class Shaper:
    def __init__(self, optional: Collection[str] = ()) -> None:
        """`optional` holds the paths of required keys that may be missing this time."""
        self._optional = optional
        self.lines: dict[str, int] = {"": 1}
        """By key path, such as `classes[0].slo`."""

    def fault(self, path: str, problem: str) -> LineError:
        return LineError(self.lines[path], f"{path}: {problem}" if path else problem)

    def shape(self, node: yaml.Node, wanted: types.Type, path: str = "") -> Any:
        if len(self.lines) > _MOST_VALUES:
            raise LineError(line_of(node), f"the file, with its aliases, holds more than {_MOST_VALUES:,} values")
        if isinstance(wanted, types.Metadata):
            return self._parsed(self.shape(node, wanted.type, path), wanted, path)
        if isinstance(wanted, types.UnionType):
            choices = [choice for choice in wanted.types if not isinstance(choice, types.NoneType)]
            return self.shape(node, self._chosen(node, choices, path), path)
        if isinstance(wanted, types.StructType):
            return self._section(node, wanted, path)
        if isinstance(wanted, types.DictType):
            entries = self._entries(node, path).items()
            return {key: self.shape(value, wanted.value_type, join(path, key)) for key, value in entries}
        if isinstance(wanted, types.CollectionType):
            if not isinstance(node, yaml.SequenceNode):
                raise self.fault(path, "expected a list: [a, b], or lines that start with `- `")
            self.lines |= {f"{path}[{index}]": line_of(item) for index, item in enumerate(node.value)}
            return [self.shape(item, wanted.item_type, f"{path}[{index}]") for index, item in enumerate(node.value)]
        return self._scalar(node, wanted, path)

    def _entries(self, node: yaml.Node, path: str) -> dict[str, yaml.Node]:
        if not isinstance(node, yaml.MappingNode):
            raise self.fault(path, "expected keys and values, as in `key: value`")
        self.lines |= {join(path, key.value): line_of(key) for key, _ in node.value}
        return {key.value: value for key, value in node.value}

    def _parsed(self, value: Any, wanted: types.Metadata, path: str) -> Any:
        try:
            return wanted.extra["parse"](value) if wanted.extra else value
        except ValueError as error:
            raise self.fault(path, str(error)) from None

    def _chosen(self, node: yaml.Node, choices: Sequence[Any], path: str) -> Any:
        """Sections are told from a switch by their shape, and from each other by their tag."""
        sections = [choice for choice in choices if isinstance(choice, types.StructType)]
        if len(sections) < len(choices) and not (sections and isinstance(node, yaml.MappingNode)):
            return next(choice for choice in choices if choice not in sections)
        return sections[0] if len(sections) == 1 else self._tagged(node, sections, path)

    def _tagged(self, node: yaml.Node, choices: Sequence[Any], path: str) -> types.Type:
        by_tag: dict[str, types.Type] = {choice.tag: choice for choice in choices}
        key = choices[0].tag_field
        tag = self._entries(node, path).get(key)
        if tag is None:
            raise self.fault(path, f"the key {key!r} is missing; it is one of {', '.join(by_tag)}")
        return by_tag[self._scalar(tag, types.LiteralType(tuple(by_tag)), join(path, key))]

    def _section(self, node: yaml.Node, wanted: types.StructType, path: str) -> dict[str, Any]:
        fields = {field.encode_name: field for field in wanted.fields}
        values = {}
        for key, value in self._entries(node, path).items():
            if key == wanted.tag_field:
                values[key] = value.value
            elif key not in fields:
                raise self.fault(join(path, key), f"unknown key; {_advice(key, fields)}")
            elif not _is_null(value):
                values[key] = self.shape(value, fields[key].type, join(path, key))
        for key, field in fields.items():
            if field.required and key not in values and join(path, key) not in self._optional:
                raise self.fault(path, f"the key {key!r} is missing or empty")
        return values

    def _scalar(self, node: yaml.Node, wanted: types.Type, path: str) -> Any:
        if not isinstance(node, yaml.ScalarNode):
            raise self.fault(path, "expected a single value; if it holds [ ], { } or `: `, put it in quotes")
        text = node.value
        if _is_null(node):
            raise self.fault(path, "the value is missing")
        if any(char == "\0" or "\ud800" <= char <= "\udfff" for char in text):
            raise self.fault(path, "the value holds an escape that is not a character")
        if node.style is None and text.startswith(tuple(_TYPOGRAPHIC_QUOTES)):
            raise self.fault(path, "the value is in typographic quotes; use plain ones")
        if isinstance(wanted, types.LiteralType) and text not in wanted.values:
            raise self.fault(path, f"unknown value; {_advice(text, map(str, wanted.values))}")
        if type(wanted) not in _SCALAR_NAMES:
            return text
        try:
            if isinstance(wanted, types.BoolType):
                return yaml.constructor.SafeConstructor.bool_values[text.lower()]
            return int(text) if isinstance(wanted, types.IntType) else float(text)
        except (KeyError, ValueError):
            raise self.fault(path, f"expected {_SCALAR_NAMES[type(wanted)]}, not {text!r}") from None


def join(path: str, key: str) -> str:
    return f"{path}.{key}" if path else key


def _is_null(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.tag.endswith(":null")


def _advice(written: str, known: Iterable[str]) -> str:
    choices = list(known)
    if "\N{NO-BREAK SPACE}" in written:
        return "it holds a no-break space; use plain spaces"
    nearest = get_close_matches(written.lower(), choices, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"the choices are {', '.join(choices)}"
