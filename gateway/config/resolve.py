"""Opens everything that the settings point to, so that a reload fails before it changes a thing."""

import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import takewhile
from pathlib import Path

from gateway.config.settings import TENANT_NAME, TENANT_NAME_RULE, Backend, Settings, Tls
from gateway.errors import UserError
from gateway.estimation.tokenizer import LocalTokenizer
from gateway.files.reading import read_text
from gateway.files.writing import check_writable

_KEY = re.compile(r"(?![\"'])[!-~]+")
_CLIENT_KEY = re.compile(r"((?![\"',;])[!-~])+")  # Those would be a table's, not the key's.


@dataclass(frozen=True)
class Target:
    """A backend, with the defaults that it inherits and the files that it names."""

    backend: Backend
    kv_budget: int | None = None
    api_key: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    tokenizer: LocalTokenizer | None = None


@dataclass(frozen=True)
class ClientKey:
    highest_class: str
    tenant: str = ""
    trusted: bool = False  # It may name other tenants.


@dataclass(frozen=True)
class Config:
    settings: Settings
    targets: tuple[Target, ...]
    keys: Mapping[str, ClientKey] = field(repr=False)
    log_key: bytes = field(default=b"", repr=False)  # For the request log's hashes.
    admin_key: str = field(default="", repr=False)  # It may drain engines, and nothing else.
    tls: ssl.SSLContext | None = None


def resolve(settings: Settings, environ: Mapping[str, str]) -> Config:
    _check_outputs(settings)
    load_tokenizer = cache(LocalTokenizer.load)
    targets = []
    for backend in settings.backends:
        name = backend.tokenizer or settings.tokenizer
        targets.append(
            Target(
                backend,
                kv_budget=backend.kv_budget or settings.kv_budget,
                api_key=_engine_key(backend, environ),
                tls=_tls(backend),
                tokenizer=load_tokenizer(name) if name else None,
            )
        )
    log_key = os.fsencode(environ.get("SORTEDF_REQUEST_LOG_KEY", ""))
    keys, admin_key = _client_keys(settings, environ), environ.get("SORTEDF_ADMIN_KEY", "").strip()
    return Config(settings, tuple(targets), keys, log_key, admin_key, server_tls(settings.tls))


def server_tls(files: Tls) -> ssl.SSLContext | None:
    if not files.cert_file:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    _load_certificate(context, files.cert_file, files.key_file)
    return context


def _engine_key(backend: Backend, environ: Mapping[str, str]) -> str | None:
    if backend.api_key_file:
        key, source = read_text(backend.api_key_file), str(backend.api_key_file)
    elif backend.api_key_env:
        key, source = environ.get(backend.api_key_env, ""), "the variable that api_key_env names"
    else:
        return None
    if not _KEY.fullmatch(key.strip()):
        raise UserError(f"{backend.url}: {source} should hold one ASCII key, unquoted, no spaces")
    return key.strip()


def _tls(backend: Backend) -> ssl.SSLContext | None:
    if not backend.secure:
        return None
    try:
        context = ssl.create_default_context(cafile=backend.ca_file)
    except OSError as error:
        raise UserError(f"{backend.ca_file}: no usable CA certificate ({error})") from None
    if backend.client_cert_file:
        _load_certificate(context, backend.client_cert_file, backend.client_key_file)
    return context


def _load_certificate(context: ssl.SSLContext, cert_file: Path, key_file: Path | None) -> None:
    try:
        context.load_cert_chain(cert_file, key_file, password="")  # Never ask at the terminal.
    except OSError as error:
        files = f"{cert_file} and {key_file}" if key_file else cert_file
        message = f"{files}: expected a PEM certificate and its key, with no password ({error})"
        raise UserError(message) from None


def _client_keys(settings: Settings, environ: Mapping[str, str]) -> dict[str, ClientKey]:
    entries = []
    if listed := environ.get("SORTEDF_API_KEYS"):
        entries += _entries(listed.replace(",", "\n"), "SORTEDF_API_KEYS", "entry")
    if path := settings.api_keys_file:
        entries += _entries(read_text(path), str(path), "line")
    keys: dict[str, ClientKey] = {}
    for source, (key, *words) in entries:
        rights = _rights(words, settings)
        if not _CLIENT_KEY.fullmatch(key) or rights.highest_class not in settings.priorities:
            raise UserError(
                f"{source}: expected one ASCII key with no quotes, commas or semicolons, then "
                f"optionally a space and one of {', '.join(settings.priorities)}, then "
                "optionally name=TENANT and trusted"
            )
        if rights.tenant and not TENANT_NAME.fullmatch(rights.tenant):
            raise UserError(f"{source}: a name should be {TENANT_NAME_RULE}")
        if keys.setdefault(key, rights) != rights:
            raise UserError(f"{source}: this key was already given another class, name or trust")
    return keys


def _rights(words: list[str], settings: Settings) -> ClientKey:
    """From what follows a key. Whatever is no option is taken for its class."""
    if " ".join(words) in settings.priorities:  # A class may be called `trusted`.
        return ClientKey(" ".join(words))
    name = next((word for word in words if re.match("name=.", word)), "")
    rest = " ".join(word for word in words if word not in (name, "trusted"))
    highest_class = rest or settings.default_priority
    return ClientKey(highest_class, name.removeprefix("name="), "trusted" in words)


def _entries(text: str, source: str, unit: str) -> list[tuple[str, list[str]]]:
    """The words of each line, up to a comment, with where they stand."""
    found = [
        (f"{source}, {unit} {number}", words)
        for number, line in enumerate(text.split("\n"), start=1)
        if (words := list(takewhile(lambda word: word[0] != "#", line.split())))
    ]
    if not found:  # An emptied list must not open the gateway to everyone.
        raise UserError(f"{source} holds no key; leave it out to serve without keys")
    return found


def _check_outputs(settings: Settings) -> None:
    state_file, log = settings.predictor.state_file, settings.request_log
    if state_file and not os.path.exists(state_file):  # One that exists may be a read-only seed.
        check_writable(state_file)
    if log and log != "-" and not os.path.exists(log):
        check_writable(Path(log))
