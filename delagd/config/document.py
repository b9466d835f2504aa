"""Reads a YAML file into nodes that remember their lines."""

import json
from pathlib import Path

import yaml

from delagd.errors import InputError

_LARGEST_MIB = 1
_STANDARD_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {"map", "seq", "str", "int", "float", "bool", "null", "timestamp", "merge", "value"}


class LineError(Exception):
    """A fault at a line of the file. Its text never quotes the line, which may hold a password."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(problem)
        self.line = line


def line_of(node: yaml.Node) -> int:
    return node.start_mark.line + 1


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_MIB * 2**20 + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the configuration: {error.strerror}") from None
    if len(content) > _LARGEST_MIB * 2**20:
        raise InputError(f"{path}: a configuration may take at most {_LARGEST_MIB} MiB")
    return content


def parse_document(content: bytes) -> yaml.Node:
    """The file's one document, with merge keys (`<<`) applied."""
    text = _decode(content)
    try:
        documents = [node for node in yaml.compose_all(text, yaml.SafeLoader) if node.value != ""]
        if not documents:
            raise LineError(1, "the file is empty; it needs `source` and `classes`")
        if len(documents) > 1:
            raise LineError(line_of(documents[1]), "a second YAML document starts here; remove the `---` above it")
        _check(documents[0], set())
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise LineError(line, f"not valid YAML: it holds the control character {text[error.position]!r}") from None
    except RecursionError:
        raise LineError(1, "not valid YAML: it is nested too deeply") from None
    except (ValueError, OverflowError):
        raise LineError(1, "not valid YAML: a \\U escape or a %YAML version is out of range") from None
    document: yaml.Node = documents[0]
    return document


def _decode(content: bytes) -> str:
    # YAML marks its encoding as JSON does: by a byte-order mark, or by where the zero bytes stand.
    encoding = json.detect_encoding(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise LineError(line, "the text is in an unknown encoding; save the file as UTF-8") from None


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> LineError:
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    problem = error.problem or "it cannot be read"
    if "'\\t'" in problem:
        return LineError(line, "not valid YAML: it holds a tab; use spaces")
    if "'`'" in problem:
        return LineError(line, "not valid YAML: it holds a backtick; remove a Markdown fence, or quote the value")
    if (space := text.find("\N{NO-BREAK SPACE}")) >= 0 and (place := text.count("\n", 0, space) + 1) <= line:
        return LineError(line, f"not valid YAML: {problem}; line {place} holds a no-break space, so use plain ones")
    if "alias" in (error.context or "") + problem:
        return LineError(
            line, "not valid YAML: a value that starts with * must be in quotes, or name an earlier anchor"
        )
    if error.context and error.context_mark and error.context_mark.line + 1 != line:
        problem += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    return LineError(line, f"not valid YAML: {problem}")


def _check(node: yaml.Node, visited: set[int]) -> None:
    """PyYAML would let the last of two equal keys win in silence."""
    if id(node) in visited:
        return
    visited.add(id(node))
    if node.tag.removeprefix(_STANDARD_TAG) not in _PLAIN_TAGS:
        raise LineError(line_of(node), "YAML tags are not supported; put a value that starts with ! in quotes")
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check(item, visited)
    elif isinstance(node, yaml.MappingNode):
        lines: dict[str, int] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise LineError(line_of(key), "a key must be plain text; put a value that starts with { in quotes")
            if key.value in lines:
                raise LineError(line_of(key), f"{key.value!r} is given twice, first on line {lines[key.value]}")
            lines[key.value] = line_of(key)
            _check(value, visited)
        yaml.constructor.SafeConstructor().flatten_mapping(node)
        node.value = list({key.value: (key, value) for key, value in node.value}.values())
