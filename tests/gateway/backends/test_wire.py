"""Connections to engines: TLS, keys, prefixes, and sockets that close at a bad moment."""

import ssl

import pytest
import trustme

from gateway.backends.fetch import fetch
from gateway.backends.wire import Pool
from tests.support.engine import Call
from tests.support.gateway import chat
from tests.support.waiting import until


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


@pytest.fixture
def ca_file(authority, tmp_path):
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    return tmp_path / "ca.pem"


def serving_as(authority, name):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(name).configure_cert(context)
    return context


async def test_https_with_a_custom_ca_a_key_and_a_path_prefix(rig, authority, ca_file, tmp_path):
    tls = serving_as(authority, "127.0.0.1")
    engine = await rig.engine(Call.finish, tls=tls, key="engines", prefix="/team/a")
    (tmp_path / "key").write_text("engines\r\n", encoding="utf-8-sig")
    backend = {"url": f"{engine.url}/v1/", "ca_file": ca_file, "api_key_file": tmp_path / "key"}
    gateway = await rig.gateway(backend)
    for stream in (False, True):
        answer = await gateway.post(chat(stream=stream), headers={"authorization": "Bearer mine"})
        assert answer.body == engine.calls[-1].sent
    assert engine.calls[0].target == "/team/a/v1/chat/completions"


async def test_an_untrusted_certificate_is_the_stated_problem(rig, authority):
    engine = await rig.engine(tls=serving_as(authority, "127.0.0.1"))
    assert "CERTIFICATE_VERIFY_FAILED" in (await rig.gateway(engine)).view_of(engine).problem


async def test_an_address_from_dns_is_verified_by_its_name(rig, authority, ca_file):
    async def resolver(name):
        return ["127.0.0.1"]

    engine = await rig.engine(Call.finish, tls=serving_as(authority, "engines.test"))
    backend = {"url": f"dns+https://engines.test:{engine.port}", "ca_file": ca_file}
    assert (await (await rig.gateway(backend, resolver=resolver)).post(chat())).status == 200
    assert engine.calls[0].headers["host"] == f"engines.test:{engine.port}"


@pytest.mark.parametrize("secure", [False, True])
async def test_a_connection_that_the_engine_closed_is_never_written_to(
    rig, authority, ca_file, secure
):
    class Receiver:
        def on_end(self, error):
            errors.append(error)

    engine = await rig.engine(tls=serving_as(authority, "127.0.0.1") if secure else None)
    pool = Pool(engine.url, ssl.create_default_context(cafile=ca_file) if secure else None)
    rig.callback(pool.close)
    just_made, idle = [await pool.connect(30) for _ in range(2)]
    pool.keep(idle)
    await until(lambda: len(engine.transports) == 2)
    for transport in list(engine.transports):
        transport.close()
    await until(lambda: just_made.lost and idle.lost)
    errors = []
    just_made.send(b"GET / HTTP/1.1\r\n\r\n", b"", Receiver())
    assert errors == ["the engine closed the connection"]
    assert (await fetch(pool, "/health", [], 30)).status == 200


async def test_a_probe_that_raises_does_not_end_the_probing(rig, monkeypatch, caplog):
    engine, gateway = await rig.pair()
    with monkeypatch.context() as patch:
        patch.setattr(gateway.view_of(engine).state, "observe", None)
        await until(lambda: "failed inside the gateway" in caplog.text)
    await engine.probed()
    caplog.clear()
