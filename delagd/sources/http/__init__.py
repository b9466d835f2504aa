"""Asks a server over HTTP: credentials, TLS, retries and errors, alike for a cluster and for Jaeger."""
