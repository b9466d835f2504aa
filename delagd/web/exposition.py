"""Joins separately rendered groups of metrics into one page, so that a group that has not changed costs nothing."""

import gzip
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from flask import Request, Response
from prometheus_client import Metric
from prometheus_client.exposition import choose_encoder

Rendered = dict[bytes, bytes]
"""By a family's HELP and TYPE lines, the lines of its samples."""

_FAMILY = re.compile(rb"((?:# [A-Z]+ .*\n)+)((?:[^#].*\n)+)")


@dataclass(frozen=True)
class _Families:
    families: Iterable[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


class Exposition:
    """In the format that one request asks for."""

    def __init__(self, request: Request) -> None:
        self._encode, self._content_type = choose_encoder(request.headers.get("Accept", ""))
        self._compress = request.accept_encodings["gzip"] > 0
        self.media_type = self._content_type.partition(";")[0]

    def render(self, families: Iterable[Metric]) -> Rendered:
        return dict(_FAMILY.findall(self._encode(_Families(families))))

    def response(self, groups: Iterable[Rendered]) -> Response:
        """Both formats want all samples of a family in one place."""
        samples: defaultdict[bytes, list[bytes]] = defaultdict(list)
        for group in groups:
            for heading, lines in group.items():
                samples[heading].append(lines)
        ending = self._encode(_Families(()))
        page = b"".join(heading + b"".join(lines) for heading, lines in samples.items()) + ending
        headers = {"Vary": "Accept, Accept-Encoding"}
        if self._compress:
            page, headers["Content-Encoding"] = gzip.compress(page, compresslevel=1), "gzip"
        return Response(page, headers=headers, content_type=self._content_type)
