"""Whom an HTTPS connection trusts, and how it proves who is calling."""

import ssl

from delagd.config.source import TlsSettings
from delagd.errors import InputError


def tls_context(tls: TlsSettings) -> ssl.SSLContext:
    """Loads the files now: at the first connection a bad one would look like a network fault."""
    context = ssl.create_default_context()
    if not tls.verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if tls.ca_file:
        # Python 3.13 turns this on, and then refuses the authorities that Elasticsearch generates: they omit key usage.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        try:
            context.load_verify_locations(tls.ca_file)
        except OSError as error:
            raise InputError(f"source.tls.ca_file: cannot load {tls.ca_file} as PEM: {error.strerror}") from None
    if tls.cert_file:
        try:
            context.load_cert_chain(tls.cert_file, tls.key_file, password="")  # or a locked key would prompt
        except OSError as error:
            raise InputError(
                f"source.tls.cert_file: cannot load {tls.cert_file} with its key, as PEM without a passphrase: "
                f"{error.strerror}"
            ) from None
    return context
