"""Turns the settings into an Authorization header. Secrets are read at each use, so they can rotate."""

import os
import re
from base64 import b64decode, b64encode
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from delagd.config.source import AuthSettings
from delagd.errors import InputError


def authorization(auth: AuthSettings) -> str | None:
    if password := _secret("password", auth.password_env, auth.password_file):
        return f"Basic {_encoded(f'{auth.username}:{password}')}"
    if key := _secret("api_key", auth.api_key_env, auth.api_key_file):
        return _header("ApiKey", _encoded(key) if ":" in key else key)
    if token := _secret("bearer_token", auth.bearer_token_env, auth.bearer_token_file):
        return _header("Bearer", token)
    return None


def secrets_in(headers: Mapping[str, str]) -> list[str]:
    """What to keep out of a server's words: some proxies echo the request, and so does AWS."""
    token = headers.get("authorization", "").partition(" ")[2]
    secrets = [token, headers.get("x-amz-security-token", "")]
    with suppress(ValueError):
        secrets.append(b64decode(token).decode().partition(":")[2])
    return list(filter(None, secrets))


def _secret(kind: str, variable: str | None, path: Path | None) -> str | None:
    if variable is not None:
        # Not named in the message: a secret typed here by mistake can look like a name.
        secret, lack = os.environ.get(variable, ""), f"{kind}_env: that environment variable is not set, or empty"
    elif path is not None:
        try:
            secret, lack = path.read_text(encoding="utf-8-sig"), f"{kind}_file: {path} is empty"
        except OSError as error:
            raise InputError(f"source.auth.{kind}_file: cannot read {path}: {error.strerror}") from None
        except UnicodeError:
            raise InputError(f"source.auth.{kind}_file: {path} is not UTF-8 text") from None
    else:
        return None
    if not secret.strip():
        raise InputError(f"source.auth.{lack}")
    return secret.strip("\r\n") if kind == "password" else secret.strip()


def _encoded(text: str) -> str:
    return b64encode(text.encode(errors="surrogateescape")).decode()


def _header(scheme: str, token: str) -> str:
    # The HTTP library would refuse it too, but with the value in its message.
    if not re.fullmatch(r"[!-~]+", token):
        raise InputError("source.auth: the key or token must be one line of ASCII without spaces")
    return f"{scheme} {token}"
