"""Trace and span ids, which writers pad, cut and encode in different ways."""

import base64
import re
from collections.abc import Sequence
from hashlib import blake2b

import numpy as np

from delagd.traces.batch import Coded, Ids, number

NO_ID = "0" * 16

_HEX = re.compile(r"[0-9a-fA-F]+")
_BASE64 = re.compile(r"[\w+/-]{11}=|[\w+/-]{22}==", re.ASCII)
_LONGEST_TRACE_ID = 128


def span_ids(texts: Sequence[str | None]) -> Ids:
    """0 for none."""
    for padded in (False, True):
        try:
            joined = " ".join([(text or "").zfill(16) for text in texts] if padded else texts)  # type: ignore[arg-type]
            packed = bytes.fromhex(joined)
        except (TypeError, ValueError):
            continue
        if len(packed) == 8 * len(texts) and joined[16::17] == " " * (len(texts) - 1):
            return np.frombuffer(packed, ">u8").astype(np.uint64)
    return np.array([_span_id(text or "") for text in texts], dtype=np.uint64)


def trace_ids(texts: Sequence[str | None]) -> Coded:
    codes, spellings = number(texts)
    places, normal = number([normal_trace_id(text or "") for text in spellings], "")
    return Coded(places[codes], normal)


def normal_trace_id(text: str) -> str:
    """Lower-case hex of 16 or 32 digits; empty for none. An id of any other form is taken as it is."""
    digits = _as_hex(text)
    if digits is None or len(digits) > 32:
        return text[:_LONGEST_TRACE_ID]
    return digits.zfill(16 if len(digits) <= 16 else 32) if digits.strip("0") else ""


def _span_id(text: str) -> int:
    digits = _as_hex(text or "0")
    if digits is not None and len(digits.lstrip("0")) <= 16:
        return int(digits, 16)
    return int.from_bytes(blake2b((digits or text).encode(), digest_size=8).digest())


def _as_hex(text: str) -> str | None:
    if _HEX.fullmatch(text):
        return text.lower()
    return base64.urlsafe_b64decode(text).hex() if _BASE64.fullmatch(text) else None
