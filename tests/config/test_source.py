import msgspec
import pytest

from delagd.config.source import ElasticsearchSettings, SourceSettings


def settings(**keys):
    return msgspec.convert(
        {"type": "elasticsearch"} | keys, SourceSettings, dec_hook=lambda kind, text: getattr(kind, "parse", kind)(text)
    )


@pytest.mark.parametrize(
    ("keys", "pattern"),
    [
        ({}, "jaeger-span-*"),
        ({"format": "zipkin"}, "zipkin*span-*"),
        ({"format": "otel"}, "traces-*.otel-*"),
        ({"format": "apm"}, "traces-apm-*,traces-apm.rum-*"),
        ({"format": "data_prepper"}, "otel-v1-apm-span-*"),
        ({"format": "ss4o"}, "ss4o_traces-*"),
        ({"index": "a-*, b-*"}, "a-*,b-*"),
    ],
)
def test_the_index_follows_the_format_unless_it_is_given(keys, pattern):
    assert settings(**keys).index_pattern == pattern


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"urls": []}, "length >= 1"),
        ({"urls": ["localhost:9200"]}, "must look like http://host:9200"),
        ({"urls": ["http://me:hunter2@host:port"]}, "must look like"),
        ({"urls": ["http://me:12/hunter2@host"]}, "percent-encoded"),
        ({"urls": ["http://me:12#hunter2@host"]}, "percent-encoded"),
        ({"urls": ["http://me:hunter2@host"], "auth": {"api_key_env": "KEY"}}, "not in both"),
        ({"auth": {"username": "me"}}, "goes together with password_env"),
        ({"auth": {"password_env": "WORD"}}, "goes together with password_env"),
        ({"auth": {"api_key_env": "A", "bearer_token_file": "b"}}, "not api_key_env and bearer_token_file"),
        ({"auth": {"api_key_env": "hunter2=="}}, "not the secret itself"),
        ({"tls": {"ca_file": "ca.pem"}}, "no entry of urls starts with https"),
        ({"tls": {"key_file": "key.pem"}}, "needs cert_file"),
        ({"tls": {"ca_file": "ca.pem", "verify": False}}, "cannot go with"),
        ({"index": ""}, "empty name"),
        ({"index": ",".join(f"jaeger-span-{day}" for day in range(400))}, "use a wildcard"),
        ({"timeout": "0s"}, "longer than 0s"),
        ({"page_size": 10_001}, "<= 10000"),
    ],
)
def test_bad_settings_are_refused_without_quoting_a_secret(keys, message):
    with pytest.raises(msgspec.ValidationError, match=message) as refusal:
        settings(**keys)

    assert "hunter2" not in str(refusal.value)


def test_printed_settings_hide_the_credentials_in_a_url():
    printed = repr(ElasticsearchSettings(urls=("https://me:p@hunter2@host:9200/es",)))

    assert "'https://host:9200/es'" in printed
    assert "hunter2" not in printed
