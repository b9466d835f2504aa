"""The outcome of a comparison, and its notices, in the plain sentences that a result carries."""

from delagd.model.table import Site
from delagd.report.figures import brief, brief_percent, counted, duration

SAMPLER_UNKNOWN = (
    "The traces seem to be sampled by their latency, and their shares cannot be compared without the policy."
)


def ruled_out(factor: float, share: float) -> str:
    return (
        f"That rules out that requests take {brief(factor)} times as long, "
        f"and that {brief_percent(share)} more of them are that much slower or fail."
    )


def too_few(rows: int, requests: float, baseline_rows: int) -> str:
    estimate = f", for an estimated {round(requests):,}" if round(requests) > rows else ""
    read = f"{counted(rows, 'request')} {'was' if rows == 1 else 'were'} read{estimate}"
    return f"{read}, and {baseline_rows:,} in the baseline. That is too few to prove a slowdown or to rule one out."


def in_doubt(service: str | None, too_few: str) -> str:
    return f"{service or 'The latency'} may be worse. {too_few}"


def nothing_to_compare(rows: int, *, has_latency: bool) -> str:
    if not rows:
        return "There is no request to compare with the baseline."
    whose = "of the baseline" if has_latency else f"of the {rows:,} that were read"
    return f"Every request {whose} failed, so there is no latency to compare."


def no_one_service(usual_ms: float, now_ms: float, share: float, *, alike: float | None, traffic: bool) -> str:
    which = "Requests" if share >= 0.995 else f"{brief_percent(share)} of requests"
    reason = "and no one service holds that time"
    if traffic:
        reason = "because the traffic changed"
    elif alike:
        reason = f"and no one service is to blame: nearly all take about {brief(alike)} times as long"
    return f"{which} take {duration(now_ms)} instead of {duration(usual_ms)}, {reason}."


def renamed(old: str, new: str) -> str:
    return f"{old} seems to have been renamed to {new}, and is compared as that."


def spans_lost(site: Site, share: float) -> str:
    how_many = "The spans" if share >= 0.995 else f"About {brief_percent(share)} of the spans"
    return f"{how_many} of {site.callee or site.rpc} are no longer seen: they are lost, switched off or renamed."


def spans_added(site: Site) -> str:
    return f"The spans of {site.callee or site.rpc} are new, and hold little time that requests did not spend before."


def time_moved(site: Site) -> str:
    return f"Time has moved into {site.rpc} from the spans around it, and requests take no longer for it."


def thinned_out(kept: float, slow_ms: float) -> str:
    return (
        f"Requests under {duration(slow_ms)} have thinned out to {brief_percent(kept)} of their rate, while slower "
        "ones come no oftener. That fits a tail sampler: give its policy as spans.tail_sampling."
    )


def other_traffic(key: str, value: str, usual_share: float, share: float) -> str:
    which = f"{key} of about {value[1:]}" if value.startswith("~") else f"{key} = {value}"
    return (
        f"Requests with {which} are {brief_percent(share)} of all, up from {brief_percent(usual_share)}. "
        "Those were always slow, so that is no service's fault."
    )
