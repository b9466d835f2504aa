"""How a class normally behaves: the profiles of some normal windows."""

from collections.abc import Iterable, Mapping
from functools import cached_property

from delagd.causes.profile import Column, Profile, merge
from delagd.causes.spread import Spread


class Baseline:
    """What any one of its windows did is normal, and how they differ from each other is allowed for as drift."""

    def __init__(self, profiles: Iterable[Profile]) -> None:
        self.windows = [each for each in profiles if each.rows]

    @cached_property
    def whole(self) -> Profile:
        return merge(self.windows)

    @property
    def requests(self) -> int:
        return round(self.whole.requests)

    def in_windows(self, column: Column) -> list[Spread]:
        return [each.spreads[column] for each in self.windows if column in each.spreads]

    def renamed(self, names: Mapping[str, str]) -> "Baseline":
        return Baseline(each.renamed(names) for each in self.windows) if names else self

    def unanswered(self, now: Profile) -> "Baseline":
        """Fit to compare with the calls whose callee's spans are lost. Calls on top of the usual ones are not those."""
        links = {site: self.whole.links[site] for site in now.sites if site in self.whole.links}
        added = {site for site, link in links.items() if not self.whole.usual_call_ms(now, link)}
        return Baseline(each.unanswered(links.keys() - added, added) for each in self.windows) if links else self

    def release(self, now: Profile, service: str) -> str | None:
        """The service's commonest version of those that no window had. Nothing if none told its version."""
        known = {version for owner, version in self.whole.versions if owner == service}
        new = {key[1]: requests for key, requests in now.versions.items() if key[0] == service and key[1] not in known}
        return max(new, key=new.__getitem__) if known and new else None

    def problem(self, now: Profile, names: Mapping[str, str]) -> str | None:
        """Why the two cannot be compared at all, as a sentence. `names` are the new ones of renamed RPCs."""
        if not self.windows:
            return "The baseline holds no request of this class, so it cannot tell what changed."
        before = self.whole
        ours, theirs = (
            {site.rpc for measure, site in each.columns if measure == "time"} - {each.root} for each in (now, before)
        )
        is_same_root = now.root == before.root and now.callers and before.callers
        if ours and not ours & {names.get(rpc, rpc) for rpc in theirs} and not is_same_root:
            return f"The baseline has none of this class's calls; its root is {before.root}."
        return None
