"""Signs requests for Amazon OpenSearch Service, with Signature Version 4."""

from hashlib import sha256
from urllib.parse import parse_qsl

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials, ReadOnlyCredentials
from botocore.exceptions import BotoCoreError, ClientError
from botocore.session import Session

from delagd.config.source import AwsSettings
from delagd.errors import InputError, RunError


class Signer:
    """Made for each read, so it finds a file of keys that was replaced. botocore itself renews a role's keys."""

    def __init__(self, settings: AwsSettings) -> None:
        self._settings = settings
        self._credentials: Credentials | None = None

    def headers(self, method: str, url: str, body: bytes | None) -> dict[str, str]:
        # botocore gives a query its canonical encoding only if it comes apart from the URL.
        address, _, query = url.partition("?")
        request = AWSRequest(method, address, data=body, params=parse_qsl(query, keep_blank_values=True))
        request.headers["X-Amz-Content-SHA256"] = sha256(body or b"").hexdigest()
        SigV4Auth(self._current_keys(), self._settings.service, self._settings.region).add_auth(request)
        return dict(request.headers)

    def _current_keys(self) -> ReadOnlyCredentials:
        try:
            self._credentials = self._credentials or Session().get_credentials()
            if self._credentials is None:
                raise InputError(
                    "source.auth.aws: no AWS credentials were found in the environment, in ~/.aws, "
                    "or in a role of this Pod, task or instance"
                )
            return self._credentials.get_frozen_credentials()
        except (BotoCoreError, ClientError, OSError, RuntimeError) as error:
            raise RunError(f"source.auth.aws: cannot get credentials: {error}") from None
