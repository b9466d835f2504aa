"""Sentences for the user about a reading that may not be what they expect."""

from collections import Counter
from collections.abc import Mapping
from difflib import get_close_matches

from delagd.traces.naming import OTHER
from delagd.traces.reasons import DROPPED

_LOUD_REASONS = ("trace_too_large", "trace_too_deep", "trace_of_rare_root")
_NAMED_ROOTS = 5


def no_such_root(wanted: str, requests: Mapping[str, int]) -> str:
    """`requests` counts the roots that there are."""
    commonest = sorted(requests, key=lambda name: (-requests[name], name))
    names = list(dict.fromkeys(get_close_matches(wanted, commonest[:1000], n=2) + commonest))[:_NAMED_ROOTS]
    listed = ", ".join(f"{name!r} ({requests[name]:,})" for name in names)
    more = f" and {len(requests) - len(names):,} more" if len(requests) > len(names) else ""
    return f"No request has the root {wanted!r}. The roots are {listed}{more}."


def explain(rows: int, counts: Counter[str], orphans: Counter[str]) -> list[str]:
    warnings = [f"Skipped {DROPPED[why]}: {counts[why]:,}." for why in _LOUD_REASONS if counts[why]]
    skipped = sum(count for why, count in counts.items() if why.startswith("trace_"))
    if skipped > rows:
        commonest = max((why for why in DROPPED if why.startswith("trace_")), key=counts.__getitem__)
        share = f"{skipped:,} of {skipped + rows:,} traces were" if rows else "Every trace was"
        warnings.append(f"{share} skipped; most are {DROPPED[commonest]}.")
        if orphans:
            rpc = min(orphans, key=lambda name: (-orphans[name], name))
            warnings.append(
                f"In {orphans[rpc]:,} of them the top span is {rpc}, whose parent was never stored. If its caller "
                "exports no spans, as a browser may not, set spans.orphan_roots or pass --orphan-roots."
            )
    if counts["malformed_span"] > counts["spans"]:
        warnings.append(f"Most documents ({counts['malformed_span']:,}) are not spans of the expected format.")
    if counts["rare_rpc"]:
        warnings.append(
            f"There are more RPCs than spans.limits.rpcs, so the rarest are counted as {OTHER}. "
            "If their names hold ids, add a rule to spans.rewrite."
        )
    if counts["full_vocabulary"]:
        warnings.append("An attribute has so many different values that the later ones were left out.")
    return warnings
