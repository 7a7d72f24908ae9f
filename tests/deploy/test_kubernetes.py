"""The manifests that `kubectl apply -k deploy` takes."""

import runpy
from urllib.parse import urlsplit

import kubernetes_validate
import pytest
import yaml

from tests.deploy.files import (
    DEPLOY,
    by_kind_and_name,
    output,
    program,
    read,
    settings_from,
    validate,
)

KUSTOMIZATION = read("kustomization.yaml")
OBJECTS = by_kind_and_name(*((DEPLOY / each).read_text() for each in KUSTOMIZATION["resources"]))


def spec(kind, name):
    return OBJECTS[kind, name]["spec"]


@pytest.fixture
def settings():
    return settings_from({"SORTEDF_CONFIG": str(DEPLOY / "kubernetes/sortedf.yaml")})


def test_the_manifests_match_the_schemas_of_the_oldest_supported_kubernetes():
    validate(OBJECTS, "1.30")


def test_the_kustomization_names_every_manifest_and_nothing_outside_its_root():
    generated = [name for each in KUSTOMIZATION["configMapGenerator"] for name in each["files"]]
    named = {(DEPLOY / name).resolve() for name in (*KUSTOMIZATION["resources"], *generated)}
    assert all(each.is_file() and each.is_relative_to(DEPLOY.resolve()) for each in named)
    folder = (DEPLOY / "kubernetes").resolve()
    assert named >= set(folder.glob("*.yaml")) - {folder / "values.yaml"}


def test_the_manifests_are_what_the_chart_gives():
    program("helm")
    for name, text in runpy.run_path(str(DEPLOY / "kubernetes/generate.py"))["render"]().items():
        committed = (DEPLOY / "kubernetes" / name).read_text()
        assert [*yaml.safe_load_all(committed)] == [*yaml.safe_load_all(text)], "make manifests"


@pytest.mark.parametrize("name", ["sortedf", "valkey", "vllm"])
def test_a_selector_stays_as_first_released_since_it_cannot_be_changed_in_place(name):
    assert spec("Deployment", name)["selector"] == {"matchLabels": {"app.kubernetes.io/name": name}}


def test_kustomize_builds_valid_objects_and_mounts_the_settings():
    built = by_kind_and_name(output(program("kubectl"), "kustomize", DEPLOY))
    validate(built, kubernetes_validate.utils.latest_version())
    pod = built["Deployment", "sortedf"]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    mount, volume = container["volumeMounts"][0], pod["volumes"][0]
    (file,) = built["ConfigMap", volume["configMap"]["name"]]["data"]
    assert mount["name"] == volume["name"]
    assert container["env"] == [{"name": "SORTEDF_CONFIG", "value": f"{mount['mountPath']}/{file}"}]


def test_the_settings_name_the_services_beside_them(settings):
    (backend,) = settings.backends
    engines = urlsplit(backend.url)
    for url in (engines, urlsplit(settings.redis)):
        assert spec("Service", url.hostname)["ports"][0]["port"] == url.port
    assert engines.scheme == "dns+http"
    assert spec("Service", engines.hostname)["clusterIP"] == "None"
    (engine,) = spec("Deployment", "vllm")["template"]["spec"]["containers"]
    assert backend.models == (engine["args"][0],)
    assert settings.replicas.expected == spec("Deployment", "sortedf")["replicas"] >= 2


def test_the_grace_period_outlasts_the_pause_and_the_drain(settings):
    pod = spec("Deployment", "sortedf")["template"]["spec"]
    pause_s = pod["containers"][0]["lifecycle"]["preStop"]["sleep"]["seconds"]
    assert pod["terminationGracePeriodSeconds"] > pause_s + settings.timeouts.drain_s


@pytest.mark.parametrize("name", ["sortedf", "valkey", "vllm"])
def test_each_service_finds_its_pods_and_their_port(name):
    service, template = spec("Service", name), spec("Deployment", name)["template"]
    assert service["selector"] == template["metadata"]["labels"]
    assert (
        service["ports"][0]["targetPort"] == template["spec"]["containers"][0]["ports"][0]["name"]
    )
    assert template["spec"]["enableServiceLinks"] is False


def test_the_custom_resources_point_at_objects_that_exist():
    monitor, service = spec("ServiceMonitor", "sortedf"), OBJECTS["Service", "sortedf"]
    assert monitor["selector"]["matchLabels"] == service["metadata"]["labels"]
    assert monitor["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
    scaler = spec("ScaledObject", "vllm")
    assert "replicas" not in spec("Deployment", scaler["scaleTargetRef"]["name"])
    values = [value for each in scaler["triggers"] for value in each["metadata"].values()]
    assert all(isinstance(value, str) for value in values)
