"""A real API server takes the objects. It has no node, so no pod runs.

The custom kinds are defined here with no schema, so their fields are not checked.
"""

import json
import subprocess
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pytest
import trustme

from loadgen import processes
from tests.deploy.files import CHART, CUSTOM_KINDS, DEPLOY, OPTIONS, output, program

TOKEN = "test"


@dataclass
class Cluster:
    folder: Path

    def command(self, name, *words):
        cache = "--cache-dir" if name == "kubectl" else "--repository-cache"
        own = [f"--kubeconfig={self.folder}/kubeconfig", f"{cache}={self.folder}/cache"]
        return [program(name), *words, *own]

    def run(self, name, *words, stdin=None):
        return output(*self.command(name, *words), stdin=stdin)

    def create(self, *objects):
        items = json.dumps({"apiVersion": "v1", "kind": "List", "items": objects})
        self.run("kubectl", "create", "--filename=-", stdin=items)

    def restricted_namespace(self, name):
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        metadata = {"name": name, "labels": labels}
        self.create({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})

    def pods(self, namespace):
        """What the controllers would create. The security level is enforced only on pods."""
        found = self.run("kubectl", "get", "deployments,statefulsets", "-n", namespace, "-ojson")
        pods = {}
        for each in json.loads(found)["items"]:
            name, spec = each["metadata"]["name"], each["spec"]["template"]["spec"]
            for claim in each["spec"].get("volumeClaimTemplates", ()):
                volume = claim["metadata"]["name"]
                source = {"claimName": f"{volume}-{name}"}
                spec["volumes"].append({"name": volume, "persistentVolumeClaim": source})
            metadata = {"name": name, "namespace": namespace}
            pods[name] = {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}
        return pods


def definition(kind, api_version):
    (group, version), plural = api_version.split("/"), f"{kind.lower()}s"
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{group}"},
        "spec": {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [{"name": version, "served": True, "storage": True, "schema": schema}],
        },
    }


def etcd(folder):
    peer = f"http://127.0.0.1:{processes.free_port()}"
    flags = [f"--data-dir={folder}/etcd", f"--initial-cluster=default={peer}"]
    flags += [f"--{each}-peer-urls={peer}" for each in ("listen", "initial-advertise")]
    flags += [f"--{each}-client-urls=http://127.0.0.1:{{port}}" for each in ("listen", "advertise")]
    return processes.server([program("etcd"), *flags])


def api_server(folder, etcd_url):
    authority = trustme.CA(key_type=trustme.KeyType.RSA)
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "tls")
    authority.private_key_pem.write_to_path(folder / "signing")
    (folder / "tokens").write_text(f"{TOKEN},admin,1,system:masters\n")
    flags = {
        "etcd-servers": etcd_url,
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",  # Any other refuses a loopback address.
        "secure-port": "{port}",
        "tls-cert-file": folder / "tls",
        "tls-private-key-file": folder / "tls",
        "token-auth-file": folder / "tokens",
        "service-account-issuer": "https://127.0.0.1",
        "service-account-key-file": folder / "signing",
        "service-account-signing-key-file": folder / "signing",
        "service-cluster-ip-range": "192.0.2.0/24",  # Only handed out, never dialled.
        "disable-admission-plugins": "ServiceAccount",  # No controller makes the default one.
    }
    words = [f"--{name}={value}" for name, value in flags.items()]
    return processes.server([program("kube-apiserver"), *words], None)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    for name in ("helm", "kubectl", "kube-apiserver", "etcd"):
        program(name)
    cluster = Cluster(folder := tmp_path_factory.mktemp("cluster"))
    with ExitStack() as stack:
        server = stack.enter_context(api_server(folder, stack.enter_context(etcd(folder)).url))
        address = {"server": f"https://127.0.0.1:{server.port}", "certificate-authority": "ca.pem"}
        config = {
            "clusters": [{"name": "test", "cluster": address}],
            "users": [{"name": "test", "user": {"token": TOKEN}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        (folder / "kubeconfig").write_text(json.dumps(config))
        ready, deadline_s = (
            cluster.command("kubectl", "get", "--raw=/readyz"),
            time.monotonic() + 120,
        )
        while subprocess.run(ready, capture_output=True, check=False).returncode:
            assert time.monotonic() < deadline_s, server.log()[-2000:]
            time.sleep(0.5)
        cluster.create(*(definition(*each) for each in CUSTOM_KINDS.items()))
        cluster.run("kubectl", "wait", "--for=condition=Established", "crd", "--all")
        cluster.restricted_namespace("engines")
        yield cluster


def install(cluster, namespace, option):
    flags = ["--install", f"--namespace={namespace}", f"--values={OPTIONS[option]}"]
    return cluster.run("helm", "upgrade", namespace, CHART, *flags)


@pytest.mark.parametrize("option", OPTIONS)
def test_the_chart_installs_and_its_pods_pass_the_restricted_level(cluster, option):
    cluster.restricted_namespace(option)
    assert f"{option}-sortedf.{option}.svc" in install(cluster, option, option)
    pods = cluster.pods(option)
    assert f"{option}-sortedf" in pods
    cluster.create(*pods.values())
    cluster.run("helm", "uninstall", option, f"--namespace={option}")


def test_options_can_be_turned_on_and_off_in_place(cluster):
    cluster.restricted_namespace("changing")
    for option, workloads in (("defaults", 2), ("everything", 3), ("nothing", 1)):
        install(cluster, "changing", option)
        assert len(cluster.pods("changing")) == workloads


def test_the_kustomization_applies_and_only_the_example_engine_fails_the_level(cluster):
    cluster.restricted_namespace("sortedf")
    cluster.run("kubectl", "apply", "--kustomize", DEPLOY)
    pods = cluster.pods("sortedf")
    cluster.create(pods["sortedf"], pods["valkey"])
    with pytest.raises(AssertionError, match="violates PodSecurity"):
        cluster.create(pods["vllm"])
