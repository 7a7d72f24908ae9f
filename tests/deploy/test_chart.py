"""What the chart's objects say, and that they fit each other and the gateway."""

import ast
import functools
import re
import subprocess
from pathlib import PurePath

import pytest
import yaml

from gateway.config.settings import Settings
from tests.deploy.files import (
    CHART,
    DEPLOY,
    OPTIONS,
    by_kind_and_name,
    output,
    program,
    read,
    validate,
)

NAME = "chat-sortedf"
each_option = pytest.mark.parametrize("option", OPTIONS)


@functools.cache
def rendered(option, *flags):
    command = [program("helm"), "template", "chat", CHART, "--namespace=llm", *flags]
    return by_kind_and_name(output(*command, f"--values={OPTIONS[option]}"))


def settings_of(objects):
    text = objects["ConfigMap", NAME]["data"]["sortedf.yaml"]
    return Settings.model_validate(yaml.safe_load(text))


def pods(objects):
    """Each pod's template, by the name that a StatefulSet would give it."""
    return {
        f"{name}-{number}": each["spec"]["template"]
        for (kind, name), each in objects.items()
        if kind in ("Deployment", "StatefulSet")
        for number in range(each["spec"]["replicas"])
    }


def selected(objects, labels):
    found = pods(objects).items()
    return {name: pod for name, pod in found if labels.items() <= pod["metadata"]["labels"].items()}


def behind(objects, service):
    return selected(objects, objects["Service", service]["spec"]["selector"])


@each_option
def test_helm_lint_passes_and_the_objects_suit_the_oldest_supported_kubernetes(option):
    output(program("helm"), "lint", "--strict", CHART, f"--values={OPTIONS[option]}")
    validate(rendered(option), "1.30")


def test_by_default_it_goes_in_front_of_a_service_and_needs_no_operator():
    objects = rendered("defaults")
    settings = settings_of(objects)
    assert [each.url for each in settings.backends] == ["http://vllm:8000"]
    assert settings.redis == f"redis://{NAME}-valkey:6379"
    assert behind(objects, f"{NAME}-valkey")
    assert not [each for each in objects.values() if "coreos" in each["apiVersion"]]


def test_with_every_option_off_only_the_gateway_is_left():
    assert set(rendered("nothing")) == {
        (each, NAME) for each in ("Deployment", "Service", "ConfigMap")
    }
    assert settings_of(rendered("nothing")).redis is None


@each_option
def test_the_settings_and_the_pods_agree(option):
    objects = rendered(option)
    settings, replicas = settings_of(objects), behind(objects, NAME)
    assert settings.replicas.expected == len(replicas)
    written = [settings.predictor.state_file, settings.request_log]
    needed = [settings.api_keys_file, settings.tls.cert_file, settings.tls.key_file]
    for pod in replicas.values():
        (container,) = pod["spec"]["containers"]
        pause_s = container["lifecycle"]["preStop"]["sleep"]["seconds"]
        assert pod["spec"]["terminationGracePeriodSeconds"] > pause_s + settings.timeouts.drain_s
        mounts = {each["mountPath"]: each for each in container["volumeMounts"]}
        for path in filter(None, [*written, *needed]):
            assert mounts[str(PurePath(path).parent)].get("readOnly", False) == (path in needed)
        schemes = {each["httpGet"]["scheme"] for key, each in container.items() if "Probe" in key}
        assert schemes == {"HTTPS" if settings.tls.cert_file else "HTTP"}


def test_own_settings_add_to_the_implied_ones_and_a_change_rolls_the_replicas():
    settings = settings_of(rendered("everything"))
    assert (settings.replicas.namespace, settings.replicas.expected) == ("production", 4)
    assert settings.limits.max_body_bytes == 100_000_000
    changed = rendered("defaults", "--set=settings.observe=true")
    assert settings_of(changed).observe
    assert behind(changed, NAME) != behind(rendered("defaults"), NAME)


@pytest.mark.parametrize("option", ["everything", "batches-alone"])
def test_one_replica_has_the_batch_folder_and_its_service_finds_only_that_one(option):
    objects, folder = rendered(option), {"name": "SORTEDF_BATCH_DIR", "value": "/data/batches"}
    replicas = behind(objects, NAME).items()
    owners = [name for name, pod in replicas if folder in pod["spec"]["containers"][0]["env"]]
    assert owners == [*behind(objects, f"{NAME}-batches")] == [f"{NAME}-batches-0"]
    assert settings_of(objects).batch_dir is None
    others = selected(objects, objects["StatefulSet", NAME]["spec"]["selector"]["matchLabels"])
    assert owners[0] not in others


def test_the_ingress_sends_files_and_batches_to_that_replica():
    (rule,) = rendered("everything")["Ingress", NAME]["spec"]["rules"]
    assert [
        (each["path"], each["backend"]["service"]["name"]) for each in rule["http"]["paths"]
    ] == [
        ("/v1/files", f"{NAME}-batches"),
        ("/v1/batches", f"{NAME}-batches"),
        ("/v1", NAME),
    ]


def test_pod_labels_make_each_pod_an_engine_that_only_the_gateway_may_reach():
    objects, labels = rendered("everything"), {"app": "vllm", "tier": "1"}
    (backend,) = settings_of(objects).backends
    assert backend.url == f"dns+http://{NAME}-engines.engines.svc:8080"
    service, policy = (objects[each, f"{NAME}-engines"] for each in ("Service", "NetworkPolicy"))
    assert (service["spec"]["clusterIP"], service["spec"]["selector"]) == ("None", labels)
    for each in (service, policy, objects["ScaledObject", "vllm"]):
        assert each["metadata"]["namespace"] == "engines"
    assert policy["spec"]["podSelector"] == {"matchLabels": labels}
    gateway, engines, prometheus = policy["spec"]["ingress"][0]["from"]
    assert gateway["namespaceSelector"]["matchLabels"] == {"kubernetes.io/metadata.name": "llm"}
    assert selected(objects, gateway["podSelector"]["matchLabels"]) == behind(objects, NAME)
    assert engines == {"podSelector": {"matchLabels": labels}}
    assert "namespaceSelector" in prometheus


def test_monitoring_scrapes_each_pod_once_and_has_the_shipped_dashboard():
    objects = rendered("everything")
    monitor = objects["ServiceMonitor", NAME]["spec"]
    scraped = [
        name
        for (kind, name), each in objects.items()
        if kind == "Service"
        and each["metadata"].get("labels") == monitor["selector"]["matchLabels"]
    ]
    assert scraped == [NAME]
    assert monitor["endpoints"][0]["scheme"] == "https"
    for trigger in objects["ScaledObject", "vllm"]["spec"]["triggers"]:
        assert f'{{job="{NAME}"}}' in trigger["metadata"]["query"]
    dashboard = (DEPLOY / "grafana/dashboards/sortedf.json").read_text()
    assert objects["ConfigMap", f"{NAME}-dashboard"]["data"] == {"sortedf.json": dashboard}


def test_the_rules_are_the_shipped_ones_and_see_only_the_releases_own_job(tmp_path):
    spec, job = rendered("everything")["PrometheusRule", NAME]["spec"], f'job="{NAME}"'
    (tmp_path / "rules.yml").write_text(yaml.safe_dump(spec))
    output(program("promtool"), "check", "rules", "--lint-fatal", tmp_path / "rules.yml")
    for group in spec["groups"]:
        for rule in group["rules"]:
            selectors = re.findall(r"(?:sortedf_[\w:]+|\bup\b)(\{.*?[,}])?", rule["expr"])
            assert {each[1:-1] for each in selectors} == {job}
    unscoped = str(spec).replace(f"{{{job}}}", "").replace(f"{job}, ", "")
    shipped = str(read("prometheus/rules.yml")).replace('{job="sortedf"}', "")
    assert ast.literal_eval(unscoped) == ast.literal_eval(shipped)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("replica=3", "replica"),
        ("redis.enable=false", "enable"),
        ("engines.url=vllm:8000", "url"),
        ("replicas=0", "batches.enabled"),
        ("settings.port=80", "settings.port"),
        ("settings.batch_dir=/data", "batches.enabled"),
        ("persistence.requestLog=true", "persistence.enabled"),
        ("networkPolicy.enabled=true", "engines.podLabels"),
        ("autoscaler.enabled=true", "engines.podLabels"),
        ("ingress.enabled=true", "ingress.host"),
    ],
)
def test_a_wrong_value_is_refused_with_its_cause(value, cause):
    command = [program("helm"), "template", CHART, f"--set={value}"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode != 0
    assert cause in done.stderr.partition("Error:")[2]
