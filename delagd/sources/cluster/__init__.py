"""Reads traces from Elasticsearch and OpenSearch, by one code path."""
