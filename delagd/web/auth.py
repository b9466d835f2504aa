"""Checks basic authentication against bcrypt hashes."""

import hmac
import secrets
import threading
from collections.abc import Mapping

import bcrypt

_LONGEST_PASSWORD = 72
"""In bytes. bcrypt hashes no more."""


class PasswordChecker:
    """Remembers what was right, since bcrypt is slow by design and every scrape brings the password."""

    def __init__(self) -> None:
        self._key = secrets.token_bytes(32)
        self._accepted: dict[str, bytes] = {}
        # One at a time, so that a client with a wrong password cannot take every core.
        self._hashing = threading.Lock()

    def accepts(self, users: Mapping[str, str], user: str, password: str) -> bool:
        # An unknown user costs as long as a known one.
        hashed = users.get(user) or next(iter(users.values()))
        secret = password.encode()[:_LONGEST_PASSWORD]
        digest = hmac.digest(self._key, hashed.encode() + secret, "sha256")
        if hmac.compare_digest(self._accepted.get(user, b""), digest):
            return user in users
        with self._hashing:
            right = bcrypt.checkpw(secret, hashed.encode()) and user in users
        if right:
            self._accepted[user] = digest
        return right
