"""Tells which spans failed, from the many ways in which tracers say so."""

from delagd.formats.decoders.conventions import ERROR_TYPE, HTTP_STATUS, RPC_STATUS
from delagd.formats.decoders.tags import TagColumns
from delagd.model.table import Mask
from delagd.traces.batch import Bytes, SpanKind

_FAILED = ("ERROR", "STATUS_CODE_ERROR", "2", "FAILURE")
_SUCCEEDED = ("OK", "STATUS_CODE_OK", "1", "SUCCESS")
_RPC_SUCCEEDED = ("", "0", "OK")
_RPC_SERVER_FAULTS = (
    *("UNKNOWN", "DEADLINE_EXCEEDED", "UNIMPLEMENTED", "INTERNAL", "UNAVAILABLE", "DATA_LOSS"),
    *("2", "4", "12", "13", "14", "15"),
)
"""By name and by number. With any other of gRPC's codes, a server refuses a request that was wrong."""


def marked_as_error(tags: TagColumns, kinds: Bytes) -> Mask:
    """As Jaeger shows it: by the tag or the status or, lacking both, by the HTTP response."""
    status, hundreds = tags["otel.status_code"], tags.first(HTTP_STATUS).each(_hundreds)
    said = tags["error"].each(lambda text: text.lower() not in ("", "false", "0"))
    said |= status.each(lambda text: text.upper() in _FAILED)
    silent = (tags["error"].codes == 0) & ~status.each(lambda text: text.upper() in _SUCCEEDED)
    marked: Mask = said | (silent & ((hundreds == 5) | ((hundreds == 4) & (kinds != SpanKind.SERVER))))
    return marked


def failures(tags: TagColumns, marked: Mask, serving: Mask) -> Mask:
    """Tracers that leave the status unset may still give an error's type, or the status of an RPC.

    A server that answers 4xx has not failed, though some tracers mark it.
    """
    status = tags.first(RPC_STATUS)
    refused = status.each(lambda text: text.upper() not in _RPC_SUCCEEDED) & ~serving
    broke = status.each(lambda text: text.upper() in _RPC_SERVER_FAULTS)
    wrong_request = serving & (tags.first(HTTP_STATUS).each(_hundreds) == 4)
    failed: Mask = (marked | refused | broke | (tags[ERROR_TYPE].codes > 0)) & ~wrong_request
    return failed


def _hundreds(status: str) -> int:
    return int(status[0]) if len(status) == 3 and status[0] in "45" else 0
