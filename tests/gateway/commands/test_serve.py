import argparse

import pytest

from gateway.commands import serve


@pytest.mark.parametrize(
    ("host", "keys", "warns"), [("0.0.0.0", "", True), ("0.0.0.0", "k", False), ("::1", "", False)]
)
def test_listening_beyond_loopback_with_no_keys_warns(monkeypatch, caplog, host, keys, warns):
    parser = argparse.ArgumentParser()
    serve.add_arguments(parser)
    monkeypatch.setenv("SORTEDF_API_KEYS", keys)
    serve._load(parser.parse_args(["--host", host, "--backend", "http://127.0.0.1:8000"]))
    assert ("no API keys" in caplog.text) == warns
