"""Who calls whom in a class's requests."""

from collections import defaultdict
from functools import cached_property

from delagd.changes import SiteColumns
from delagd.model.table import Measure, RequestTable


class CallGraph:
    def __init__(self, table: RequestTable) -> None:
        self.table = table
        self.sites = SiteColumns(table)
        self._callers: dict[str, list[str]] = defaultdict(list)
        self._callees: dict[str, list[str]] = defaultdict(list)
        for caller, callee in sorted(table.edges, key=lambda edge: (-table.edges[edge], edge)):
            if caller != callee:
                self._callers[callee].append(caller)
                self._callees[caller].append(callee)

    def callers(self, rpc: str) -> list[str]:
        """The most frequent first."""
        return self._callers.get(rpc, [])

    def callees(self, rpc: str) -> list[str]:
        """The most frequent first."""
        return self._callees.get(rpc, [])

    def service(self, rpc: str) -> str:
        return self.sites.service(rpc)

    def own_measure(self, rpc: str) -> Measure:
        """With nothing beneath it, an RPC's time is its self time, and is the plainer word."""
        return "self_time" if self.table.self_time and (rpc == self.table.root or self.callees(rpc)) else "time"

    @cached_property
    def critical(self) -> set[str]:
        """The RPCs that some request's latency waited for, themselves or through what they called."""
        if not self.table.critical_time:
            return set(self.table.time)
        found = {rpc for rpc, values in self.table.critical_time.items() if not (values <= 0).all()}
        waiting = list(found)
        while waiting:
            callers = set(self.callers(waiting.pop())[:1]) - found
            found |= callers
            waiting += callers
        return found
