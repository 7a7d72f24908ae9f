import argparse
import re
from pathlib import Path

import pytest
import yaml

from gateway.config import sources
from gateway.config.resolve import ClientKey, resolve
from gateway.config.settings import Backend, Settings
from gateway.errors import UserError

ROOT = Path(__file__).parents[3]
URL = "http://127.0.0.1:8000"
BASE = f"backends:\n  - url: {URL}\n"


def load(*flags, **environ):
    parser = argparse.ArgumentParser()
    sources.add_arguments(parser)
    return sources.load_settings(parser.parse_args(map(str, flags)), environ)


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8", name="gateway.yaml"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def key_names(values):
    if isinstance(values, list | tuple):
        return {name for each in values for name in key_names(each)}
    if not isinstance(values, dict):
        return set()
    return {*values, *(f"{key}.{name}" for key in values for name in key_names(values[key]))}


@pytest.mark.parametrize("file", sorted(ROOT.glob("config/*.yaml")), ids=lambda file: file.name)
def test_each_example_loads(file):
    assert resolve(load("--config", file), {"CHAT_ENGINE_KEY": "k"}).targets


def test_the_full_example_has_every_key_at_its_default():
    file, defaults = ROOT / "config/defaults.yaml", Settings(backends=[URL])
    assert load("--config", file) == defaults
    assert key_names(yaml.safe_load(file.read_text())) == key_names(defaults.model_dump())


def test_flags_beat_variables_which_beat_the_file(written):
    file = written(BASE + "port: 1\nkv_budget: 1\nhost: file\nlimits: {max_attempts: 1}")
    variables = {"SORTEDF_PORT": "2", "SORTEDF_KV_BUDGET": "2", "SORTEDF_LIMITS_MAX_WAIT_S": "2"}
    settings = load("--port", 3, SORTEDF_CONFIG=str(file), **variables)
    assert (settings.port, settings.kv_budget, settings.host) == (3, 2, "file")
    assert (settings.limits.max_attempts, settings.limits.max_wait_s) == (1, 2)


def test_kubernetes_service_links_are_no_settings_and_a_near_miss_is_named(caplog):
    links = {"SORTEDF_PORT": "tcp://127.0.0.1:80", "SORTEDF_SERVICE_HOST": "127.0.0.1"}
    settings = load(SORTEDF_BACKENDS=f"{URL}/v1, {URL}/b/", SORTEDF_KV_BUGDET="1", **links)
    assert (settings.port, [each.url for each in settings.backends]) == (9000, [URL, URL + "/b"])
    assert "did you mean SORTEDF_KV_BUDGET?" in caplog.text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("polcy: fcfs", "polcy: unknown key; did you mean policy?"),
        ("max_wait_s: 1", "did you mean limits.max_wait_s?"),
        ("policy: fifs", "got 'fifs'. Did you mean fcfs?"),
        ("kv_budget: 16,000", "kv_budget: should be a whole number, written with digits only"),
        ("kv_budget: 0", "kv_budget: should be greater than or equal to 1"),
        ("    knid: tgi", "backends[0].knid: unknown key; did you mean kind?"),
        ("    ca_file: ca.pem", "its url should start with https://"),
        ("  - localhost:8000", "should be a URL such as http://127.0.0.1:8000"),
        ("  - http://a..b", "should be a URL such as"),
        ("  - http://me:SECRET@a", "should hold no password; use api_key_env"),
        ("  - {url: 'http://a', api_key_env: A, api_key_file: b}", "not both"),
        ("    api_key: SECRET", "did you mean api_key_"),
        ("redis: SECRET", "should start with redis://"),
        ("timeouts: {drain_s: 1:30}", "timeouts.drain_s: should be a valid number"),
        ("timeouts: {drain_s: nan}", "timeouts.drain_s: should be"),
        ("limits: 5", "limits: should be keys and values"),
        ("extra_routes: [/v1/completions]", "should be an unscheduled path"),
        ("extra_routes: [/metrics]", "is the gateway's own page"),
        ("backends: []", "backends is set twice"),
        ("\tport: 1", "indent with spaces, not tabs"),
        ('request_log: "a\\0"', "a value holds \\0"),
        ("host: a\x07", "a control character"),
    ],
)
def test_a_mistake_names_the_file_line_key_and_fix(written, line, message):
    file = written(BASE + line)
    with pytest.raises(UserError) as caught:
        load("--config", file)
    assert re.match(
        rf"{re.escape(str(file))}, line [23]: .*{re.escape(message)}", str(caught.value)
    )
    assert "SECRET" not in str(caught.value)


def test_a_mistake_in_a_flag_or_variable_names_it(written):
    file = written(BASE + "port: 1")
    with pytest.raises(UserError, match=r"^--port: port: "):
        load("--config", file, "--port", "http")
    with pytest.raises(UserError, match=r"^SORTEDF_PORT: port: "):
        load("--config", file, SORTEDF_PORT="70000")
    with pytest.raises(UserError, match="twice, which would double its budget"):
        load("--backend", URL, "--backend", URL + "/v1")
    with pytest.raises(UserError, match=r"no engine given.*gateway\.yaml"):
        load("--config", written(""))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_is_read_as_people_type_and_save_it(written, encoding):
    text = (
        f"# Café\nBackends:\n\xa0\xa0- {URL}\t\nKV-Budget:\xa00100\npolicy: FCFS\ntail_guard: no\n"
    )
    settings = load("--config", written(text.replace("\n", "\r\n"), encoding))
    assert settings == Settings(backends=[URL], kv_budget=100, policy="fcfs", tail_guard=None)


def test_anchors_merge_and_an_endless_one_is_refused(written):
    first, second = f"&a {{url: '{URL}', kind: tgi}}", f"{{<<: [*a], url: '{URL}/b'}}"
    settings = load("--config", written(f"backends: [{first}, {second}]"))
    assert settings.backends[1] == Backend(url=URL + "/b", kind="tgi")
    with pytest.raises(UserError, match="not a YAML file of settings"):
        load("--config", written("backends: &a [*a]"))


def test_paths_start_from_the_files_folder(written, tmp_path):
    settings = load("--config", written(BASE + "api_keys_file: keys\nrequest_log: ~nobody-here/a"))
    assert settings.api_keys_file == tmp_path / "keys"
    with pytest.raises(UserError, match="cannot write"):
        resolve(settings, {})


def test_keys_come_from_a_variable_and_a_file(written):
    file = written("# Team\r\n\r\n a#1\thigh  # Ada\r\nb\r\n", "utf-16", "keys")
    keys = resolve(Settings(api_keys_file=file), {"SORTEDF_API_KEYS": "c low, d,"}).keys
    classes = {key: rights.highest_class for key, rights in keys.items()}
    assert classes == {"a#1": "high", "b": "default", "c": "low", "d": "default"}


@pytest.mark.parametrize(
    "line",
    [
        "SECRET,high",
        '"SECRET"',
        "SECRET;b",
        "SECRET top",
        "a name=(SECRET)",
        "a name=",
        "a name=b name=c",
        "SECRETé",
        "first-SECRET low",
    ],
)
def test_a_doubtful_key_line_is_named_and_not_shown(written, line):
    file = written(f"first-SECRET\n{line}", name="keys")
    with pytest.raises(UserError, match="keys, line 2: ") as caught:
        resolve(Settings(api_keys_file=file), {})
    assert "SECRET" not in str(caught.value).removeprefix(str(file))


def test_an_emptied_list_of_keys_does_not_open_the_gateway(written):
    with pytest.raises(UserError, match="holds no key"):
        resolve(Settings(api_keys_file=written("# None left\n", name="keys")), {})
    with pytest.raises(UserError, match="SORTEDF_API_KEYS holds no key"):
        resolve(Settings(), {"SORTEDF_API_KEYS": " , "})


def test_an_engines_missing_key_or_ca_is_named(written):
    with pytest.raises(UserError, match="the variable that api_key_env names"):
        resolve(Settings(backends=[{"url": URL, "api_key_env": "UNSET"}]), {})
    with pytest.raises(UserError, match="no usable CA certificate"):
        resolve(Settings(backends=[{"url": "https://a", "ca_file": written("")}]), {})


def test_a_key_may_have_a_name_and_trust():
    settings = Settings(priorities="trusted, default")
    listed = "a name=x,b trusted,c trusted name=y,d default trusted"
    assert list(resolve(settings, {"SORTEDF_API_KEYS": listed}).keys.values()) == [
        ClientKey("default", "x"),
        ClientKey("trusted"),  # A class of that name means what it did.
        ClientKey("default", "y", trusted=True),
        ClientKey("default", trusted=True),
    ]


def test_weights_and_deadlines_can_be_written_in_a_variable():
    settings = Settings(tenant_weights="a=3, b=0.5", deadlines_s="high=30", keep_alive="off")
    assert (settings.tenant_weights, settings.deadlines_s) == ({"a": 3, "b": 0.5}, {"high": 30})
    with pytest.raises(ValueError, match="deadlines_s names 'hihg'"):
        Settings(deadlines_s={"hihg": 30})
