"""Profiles as bytes, for the history file."""

import zlib
from typing import Any

import msgspec
import numpy as np

from delagd.causes.profile import LATENCY, Column, Profile, empty_histograms
from delagd.causes.spread import VALUES, bucket_of
from delagd.errors import RunError
from delagd.model.table import Floats, Site


class _Packed(msgspec.Struct, array_like=True):
    root: str
    requests: float
    rows: int
    seconds: float
    complete: bool
    services: dict[str, str]
    versions: list[tuple[str, str, float]]
    sites: list[Site]
    """The lists below refer to these by place."""
    columns: list[tuple[str, int]]
    callers: list[tuple[int, int | None]]
    totals: list[tuple[int, bytes]]
    failures: list[tuple[int, bytes]]
    gaps: bytes
    """From each bucket of the histograms that is not empty to the next."""
    counts: bytes
    links: list[tuple[int, int]] = []


def pack(profile: Profile) -> bytes:
    places: dict[Site, int] = {}

    def place(site: Site) -> int:
        return places.setdefault(site, len(places))

    columns = [(str(measure), place(site)) for measure, site in profile.columns]
    callers = [(place(site), None if caller is None else place(caller)) for site, caller in profile.callers.items()]
    totals, failures = (
        [(place(site), sums.astype("<f8").tobytes()) for site, sums in each.items()]
        for each in (profile.totals, profile.failures)
    )
    links = [(place(site), place(link)) for site, link in profile.links.items()]
    filled = np.flatnonzero(profile.histograms)
    packed = _Packed(
        *(profile.root, profile.requests, profile.rows, profile.seconds, profile.complete, dict(profile.services)),
        [(*version, requests) for version, requests in profile.versions.items()],
        *(list(places), columns, callers, totals, failures),
        np.diff(filled, prepend=0).astype("<u2").tobytes(),
        profile.histograms.ravel()[filled].astype("<f4").tobytes(),
        links,
    )
    return zlib.compress(msgspec.msgpack.encode(packed), level=3)


def unpack(packed: bytes) -> Profile:
    try:
        content = zlib.decompress(packed)
        if content.startswith(b"{"):
            return _from_quantiles(msgspec.json.decode(content))
        return _unpacked(msgspec.msgpack.decode(content, type=_Packed))
    except (zlib.error, ValueError, LookupError, TypeError) as error:
        raise RunError(f"the history file holds a damaged baseline; restore a backup ({error})") from None


def _unpacked(packed: _Packed) -> Profile:
    sites, histograms = packed.sites, empty_histograms(len(packed.columns))
    filled = np.cumsum(np.frombuffer(packed.gaps, "<u2"), dtype=np.intp)
    histograms.ravel()[filled] = np.frombuffer(packed.counts, "<f4")
    return Profile(
        *(packed.root, packed.requests, packed.rows, packed.seconds),
        columns=[Column._make((measure, sites[place])) for measure, place in packed.columns],
        histograms=histograms,
        callers={sites[place]: None if caller is None else sites[caller] for place, caller in packed.callers},
        totals={sites[place]: np.frombuffer(sums, "<f8") for place, sums in packed.totals},
        failures={sites[place]: np.frombuffer(sums, "<f8") for place, sums in packed.failures},
        services=packed.services,
        versions={(service, version): requests for service, version, requests in packed.versions},
        complete=packed.complete,
        links={sites[site]: sites[link] for site, link in packed.links},
    )


_LEVELS = np.array([0, 30, 100, 175, 250, 375, 500, 625, 750, 825, 900, 930, 950, 970, 980, 990, 995, 998, 999.3, 1000])
"""In thousandths: where history schema 2 kept the quantiles of each distribution."""


def _from_quantiles(stored: dict[str, Any]) -> Profile:
    """A profile of history schema 2. It has no column of a service or a tag, and its failures have no origin."""
    root, requests, rows = Site(stored["root"]), stored["requests"], stored["rows"]
    sites = {Site(*each["site"]): each for each in stored["sites"]}
    callers = {site: each["caller"] and Site(*each["caller"]) for site, each in sites.items()}
    failing = min(sites[root]["troubled"], 1 - 1 / (rows + 1)) if root in sites else 0.0
    served = requests * (1 - failing)
    histograms = {LATENCY: _histogram(stored["latency"], served, rows)} if stored["latency"] else {}
    for site, each in sites.items():
        reached, read = each["share"] * served, each["share"] * rows
        histograms[Column("a_call", site)] = _histogram(each["time_a_call"], reached, read)
        histograms[Column("fan_out", site)] = fan_out = _histogram(each["fan_out"], reached, read)
        if callers[site] in sites:
            fan_out[:, 0] += fan_out.sum(axis=1) * max(0.0, sites[callers[site]]["share"] / each["share"] - 1)
    for rpc, each in stored["rpcs"].items():
        for measure in ("time", "self_time", "calls"):
            if each[measure] and (share := each["share"]):
                histograms[Column(measure, Site(rpc))] = _histogram(each[measure], share * served, share * rows)
    means = ("calls", "troubled", "own_ms", "critical_ms", "time_ms")
    return Profile(
        *(root.rpc, requests, rows),
        columns=list(histograms),
        histograms=np.array(list(histograms.values()), dtype=np.float32).reshape(-1, 2, len(VALUES)),
        callers=callers,
        totals={
            site: each["share"] * served * np.array([1, *map(each.get, means), np.log1p(each["latency_ms"])])
            for site, each in sites.items()
        },
        failures={root: failing * np.array([requests, rows])} if failing else {},
        services=stored["services"],
        versions={
            (service, version): share * requests
            for service, versions in stored["versions"].items()
            for version, share in versions.items()
        },
        complete=stored["complete"],
    )


def _histogram(spread: list[list[float]], requests: float, rows: float) -> Floats:
    """From quantiles and, where they were kept, the share and the witnesses at or above each."""
    quantiles, shares, witnesses = (np.array(each, dtype=np.float64) for each in (*spread, [], [])[:3])
    buckets, first = np.unique(bucket_of(quantiles), return_index=True)
    if not len(shares):
        shares = np.maximum(1 - _LEVELS / 1000, 1 / (rows + 1))
        witnesses = shares * rows
    everywhere = np.arange(len(VALUES) + 1)
    if (quantiles == np.rint(quantiles)).all():  # no request makes a call and a half
        everywhere = np.append(buckets, len(VALUES))[np.searchsorted(buckets, everywhere)]
    at_least = [
        np.exp(np.interp(everywhere, buckets, np.log(each[first]), right=-np.inf))
        for each in (shares * requests, witnesses)
    ]
    histogram: Floats = np.maximum(-np.diff(at_least), 0.0)
    return histogram
