"""Writes what the chart knows of the daemon: the schema of its configuration, and the keys that need a restart.

Run it after a change to `delagd.config` or to the files beside it: python deploy/helm/schema/generate.py
"""

import json
from itertools import combinations
from pathlib import Path
from typing import Any

import yaml
from msgspec import inspect as types

from delagd.config.settings import Settings
from delagd.daemon.reloading import RESTART_KEYS

HERE = Path(__file__).parent
CHART = HERE.parent / "delagd"
_LINE = 160
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}

Schema = dict[str, Any]


class Translator:
    """Turns the types of the settings into JSON Schema, with a definition for each section."""

    def __init__(self, checks: dict[str, Schema]) -> None:
        self._checks = checks
        self.sections: dict[str, Schema] = {}

    def schema(self, kind: Any) -> Schema:
        match kind:
            case types.Metadata():
                return _named(kind.extra["parse"].__name__) if kind.extra else self.schema(kind.type)
            case types.UnionType():
                return self._either([choice for choice in kind.types if not isinstance(choice, types.NoneType)])
            case types.StructType():
                return self._section(kind)
            case types.DictType():
                return {"type": "object", "additionalProperties": self.schema(kind.value_type)}
            case types.CollectionType():
                return {"type": "array", "items": self.schema(kind.item_type), "minItems": kind.min_length or 0}
            case types.LiteralType():
                return {"enum": list(kind.values)}
            case types.StrType(pattern=str(pattern)):
                return {"type": "string", "pattern": pattern}
            case types.CustomType():
                return _named(kind.cls.__name__)
            case types.IntType() | types.FloatType():
                bounds = {word: bound for key, word in _BOUNDS.items() if (bound := getattr(kind, key)) is not None}
                return {"allOf": [_named(type(kind).__name__), bounds]}
        return _named(type(kind).__name__)

    def _either(self, choices: list[Any]) -> Schema:
        """A chain of conditions, since `oneOf` would report the faults of every choice."""
        first, *others = sorted(choices, key=lambda choice: not isinstance(choice, types.StructType))
        if not others:
            return self.schema(first)
        if first.tag is None:
            return {"if": {"type": "object"}, "then": self.schema(first), "else": self._either(others)}
        key = first.tag_field
        cases = [
            {"if": {"required": [key], "properties": {key: {"const": choice.tag}}}, "then": self.schema(choice)}
            for choice in choices
        ]
        tags = {key: {"enum": [choice.tag for choice in choices]}}
        return {"type": "object", "required": [key], "properties": tags, "allOf": cases}

    def _section(self, kind: types.StructType) -> Schema:
        name = kind.cls.__name__
        checks = next((self._checks[base.__name__] for base in kind.cls.mro() if base.__name__ in self._checks), {})
        narrower = checks.get("properties", {})
        keys: Schema = {kind.tag_field: {}} if kind.tag_field else {}
        for field in kind.fields:
            key, schema = field.encode_name, self.schema(field.type)
            if key in narrower:
                schema = {"allOf": [schema, narrower[key]]}
            # A key without a value takes its default.
            keys[key] = schema if field.required else {"if": {"type": "null"}, "else": schema}
        required = [field.encode_name for field in kind.fields if field.required]
        self.sections[name] = {"type": "object", "additionalProperties": False, "required": required}
        self.sections[name]["properties"] = keys
        if rules := _rules_between_keys(checks):
            self.sections[name]["allOf"] = rules
        return _named(name)


def _rules_between_keys(checks: Schema) -> list[Schema]:
    """Of a group in `excludes` at most one key is given. A key in `needs` comes with one of those that it lists."""
    pairs = [pair for group in checks.get("excludes", []) for pair in combinations(group, 2)]
    rules = [{"if": _given(one), "then": {"properties": {other: {"type": "null"}}}} for one, other in pairs]
    for key, others in checks.get("needs", {}).items():
        rules.append({"if": _given(key), "then": {"anyOf": [_given(other) for other in others]}})
    return rules + checks.get("also", [])


def _given(key: str) -> Schema:
    return {"required": [key], "properties": {key: {"not": {"type": "null"}}}}


def _named(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _layout(value: Any, indent: str = "") -> str:
    """JSON in which whatever fits a line stands on one."""
    flat, inner = json.dumps(value), indent + "  "
    if len(indent + flat) <= _LINE or not isinstance(value, dict | list):
        return flat
    if isinstance(value, list):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def files() -> dict[Path, str]:
    schema = yaml.safe_load((HERE / "values.yaml").read_text())
    daemon = yaml.safe_load((HERE / "checks.yaml").read_text())
    translator = Translator(daemon["sections"])
    translator.schema(types.type_info(Settings))
    schema["definitions"] |= daemon["scalars"] | translator.sections
    return {
        CHART / "values.schema.json": _layout(schema) + "\n",
        CHART / "files" / "restart-keys.txt": "".join(f"{section}.{key}\n" for section, key in RESTART_KEYS),
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
