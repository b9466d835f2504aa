"""Cuts a call tree down to what fits on a screen."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from delagd.model.results import CallNode

_LINES = 16


class Omitted(NamedTuple):
    """Stands for consecutive lines that are left out."""

    depth: int
    rpcs: int


def folded(tree: Sequence[CallNode], marked: Sequence[str]) -> list[CallNode | Omitted]:
    """Keeps the marked RPCs, then the slowest while there is room, each with its callers."""
    callers = _callers(tree)
    kept: set[int] = set()
    for wanted in sorted(range(len(tree)), key=lambda line: (tree[line].rpc not in marked, -tree[line].time_ms)):
        if len(kept) >= _LINES and tree[wanted].rpc not in marked:
            break
        line: int | None = wanted
        while line is not None and line not in kept:
            kept.add(line)
            line = callers[line]

    lines: list[CallNode | Omitted] = []
    for is_kept, run in groupby(range(len(tree)), key=kept.__contains__):
        nodes = [tree[line] for line in run]
        if is_kept or len(nodes) == 1:
            lines += nodes
        else:
            lines.append(Omitted(min(node.depth for node in nodes), len(nodes)))
    return lines


def _callers(tree: Sequence[CallNode]) -> list[int | None]:
    callers: list[int | None] = []
    path: list[int] = []
    for line, node in enumerate(tree):
        del path[node.depth :]
        callers.append(path[-1] if path else None)
        path.append(line)
    return callers
