import argparse
import importlib
import re
import sysconfig
from pathlib import Path

import pytest

from tests.deploy.files import DEPLOY, output, program, read, settings_from

SERVICES = read("compose.yaml")["services"]
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()


def test_hadolint_passes_the_dockerfile():
    beside_python = Path(sysconfig.get_path("scripts"), "hadolint")
    output(beside_python if beside_python.exists() else program("hadolint"), DEPLOY / "Dockerfile")


def test_the_image_runs_as_a_numeric_user_other_than_root():
    """Kubernetes cannot check runAsNonRoot against a name."""
    assert int(re.findall(r"^USER (\d+)", DOCKERFILE, re.MULTILINE)[-1]) > 0


def test_the_gateways_settings_load_and_fit_the_other_services():
    gateway = SERVICES["gateway"]
    from_image = dict(re.findall(r"(SORTEDF_\w+)=(\S+)", DOCKERFILE))
    settings = settings_from(from_image | gateway["environment"])
    assert settings.host == "0.0.0.0"
    assert [each.url for each in settings.backends] == ["http://engine:8000"]
    assert settings.timeouts.drain_s < int(gateway["stop_grace_period"].removesuffix("s"))
    (job,) = read("prometheus/prometheus.yml")["scrape_configs"]
    assert job["static_configs"] == [{"targets": [f"gateway:{settings.port}"]}]


@pytest.mark.parametrize("file", sorted(each.name for each in DEPLOY.glob("compose*.yaml")))
def test_commands_parse_mounts_exist_and_ports_stay_on_loopback(file):
    for name, service in read(file)["services"].items():
        assert name in SERVICES
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        for volume in service.get("volumes", ()):
            assert not volume.startswith(".") or (DEPLOY / volume.split(":")[0]).is_dir()
        if (command := service.get("command", [None]))[0] == "sortedf-load":
            parse_load_flags(command[1], command[2:])


def parse_load_flags(command, flags):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    importlib.import_module(f"loadgen.commands.{command}").add_arguments(parser)
    parser.parse_args(flags)
