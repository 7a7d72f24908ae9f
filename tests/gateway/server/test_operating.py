"""Draining an engine, TLS in both directions, and a request log that was cut."""

import asyncio
import json
import os
import ssl

import pytest
import trustme

from gateway.cli import main
from gateway.errors import UserError
from gateway.server.telemetry import requestlog
from gateway.server.telemetry.requestlog import RequestLog
from tests.support.engine import Call
from tests.support.gateway import CHAT, chat, config
from tests.support.waiting import until

DRAIN, ADMIN = "/engines/drain", {"SORTEDF_ADMIN_KEY": "root"}
KEYS = {"SORTEDF_API_KEYS": "plain,portal trusted"}


@pytest.mark.parametrize(
    ("environ", "key", "status"),
    [
        *(({}, "", 403), (ADMIN, "", 403), (ADMIN, "root", 200), (KEYS | ADMIN, "root", 200)),
        *((KEYS, "wrong", 401), (KEYS, "plain", 403), (KEYS, "portal", 200)),
    ],
)
async def test_only_a_trusted_key_may_drain(rig, environ, key, status):
    engine, gateway = await rig.pair(environ=environ)
    answer = await gateway.post({"url": f"{engine.url}/v1"}, DRAIN, {"x-api-key": key})
    assert (answer.status, gateway.view_of(engine).drained) == (status, status == 200)


@pytest.mark.parametrize(
    ("body", "status"), [({}, 400), (b"[", 400), ({"url": 3}, 400), ({"url": "http://a#1"}, 404)]
)
async def test_a_wrong_engine_is_refused(rig, body, status):
    _, gateway = await rig.pair(environ=ADMIN)
    assert (await gateway.post(body, DRAIN, {"x-api-key": "root"})).status == status


async def test_the_command_drains_waits_and_undoes(rig, monkeypatch, capsys):
    engines = [await rig.engine(), await rig.engine()]
    gateway = await rig.gateway(engines, environ=ADMIN)
    running = gateway.post(chat(stream=True))
    await until(lambda: any(each.calls for each in engines))
    busy, other = sorted(engines, key=lambda each: not each.calls)
    monkeypatch.setenv("SORTEDF_ADMIN_KEY", "root")

    def command(flag):
        return asyncio.to_thread(main, ["drain", busy.url, "--gateway", gateway.url, flag])

    async def state():
        rows = (await gateway.get("/status")).json["engines"]
        return next((row["draining"], row["empty"]) for row in rows if row["url"] == busy.url)

    waiting = asyncio.create_task(command("--wait"))
    await until(lambda: gateway.view_of(busy).drained)
    other.release()
    assert {(await gateway.post(chat())).status for _ in range(5)} == {200}
    assert (len(busy.calls), waiting.done(), await state()) == (1, False, (True, False))
    busy.release()
    assert ((await running).status, await waiting, await state()) == (200, 0, (True, True))
    assert await gateway.metric("engine_drained") == 1
    assert (await command("--undo"), await state()) == (0, (False, True))
    monkeypatch.setenv("SORTEDF_ADMIN_KEY", "wrong")
    assert await command("--wait") == 2
    printed = capsys.readouterr()
    assert "drained, and empty" in printed.out and "needs a trusted key" in printed.err


def issue(path, name="127.0.0.1"):
    """Write a certificate from a new authority, and return a client that trusts only that."""
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(f"{path}.new")
    os.replace(f"{path}.new", path)
    authority.configure_trust(context)
    return context


@pytest.mark.parametrize("signalled", [True, False])
async def test_a_renewed_certificate_is_taken_while_a_stream_goes_on(
    rig, tmp_path, monkeypatch, caplog, signalled
):
    monkeypatch.setattr("gateway.server.certificate._CHECK_EVERY_S", 3600 if signalled else 0.01)
    caplog.set_level("INFO", "sortedf")
    old, tls = issue(path := tmp_path / "tls.pem"), {"cert_file": path}
    engine, gateway = await rig.pair(lambda call: call.tokens(), tls=tls)
    session = await rig.enter_async_context(
        type(gateway.session)(f"https://127.0.0.1:{gateway.port}")
    )
    stream = await session.post(CHAT, json=chat(stream=True), ssl=old)
    path.write_text("half a certificate")
    if signalled:
        with pytest.raises(UserError, match="PEM"):
            config(engine, tls=tls)
    else:
        await until(lambda: "the old certificate stays" in caplog.text)
    assert (await session.get("/health", ssl=old)).status == 200
    new = issue(path)
    if signalled:
        await gateway.service.reload(config(engine, tls=tls))
    else:
        await until(lambda: "took the renewed" in caplog.text)
    assert (await session.get("/health", ssl=new)).status == 200
    engine.calls[0].finish()
    assert await stream.read() == engine.calls[0].sent
    with pytest.raises(UserError, match="restart"):
        await gateway.service.reload(config(engine))


@pytest.mark.parametrize("offered", [True, False])
async def test_an_engine_can_ask_for_a_client_certificate(rig, tmp_path, offered):
    authority, serving = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(serving)
    authority.configure_trust(serving)
    serving.verify_mode = ssl.CERT_REQUIRED
    authority.cert_pem.write_to_path(ca_file := tmp_path / "ca.pem")
    own = authority.issue_cert("gateway")
    own.cert_chain_pems[0].write_to_path(cert_file := tmp_path / "cert.pem")
    own.private_key_pem.write_to_path(key_file := tmp_path / "key.pem")
    engine = await rig.engine(Call.finish, tls=serving)
    files = {"client_cert_file": cert_file, "client_key_file": key_file} if offered else {}
    gateway = await rig.gateway({"url": engine.url, "ca_file": ca_file, **files})
    assert (await gateway.get("/ready")).status == (200 if offered else 503)


@pytest.mark.parametrize("before", [b"", b'{"n":0}\n', b'{"n":0}\n{"cut'])
def test_a_log_that_was_left_mid_line_spoils_no_other(tmp_path, before):
    (path := tmp_path / "log").write_bytes(before)
    log = RequestLog(str(path))
    log.write({"n": 1})
    log.close()
    assert path.read_bytes().split(b"\n") == [*before.splitlines(), b'{"n":1}', b""]


def test_a_line_that_a_full_disk_cut_spoils_no_other(tmp_path, monkeypatch):
    write, room = os.write, iter([3, 0, 0, 99, 99])

    def filling(file, data):
        if not (size := next(room)):
            raise OSError(28, "No space left on device")
        return write(file, data[:size])

    monkeypatch.setattr(requestlog.os, "write", filling)
    log = RequestLog(str(path := tmp_path / "log"))
    for number in range(4):
        log.write({"n": number})
    log.close()
    assert list(map(json.loads, path.read_text().splitlines()[1:])) == [{"n": 2}, {"n": 3}]
