"""What the tests of deploy/ share."""

import argparse
import shutil
import subprocess
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from gateway.config import sources
from gateway.config.resolve import resolve

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
CHART = DEPLOY / "chart"
CUSTOM_KINDS = {
    "ServiceMonitor": "monitoring.coreos.com/v1",
    "PrometheusRule": "monitoring.coreos.com/v1",
    "ScaledObject": "keda.sh/v1alpha1",
}
# Files of the chart's values.
OPTIONS = {each.stem: each for each in sorted(Path(__file__).with_name("values").iterdir())}


def read(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def output(*command, stdin=None):
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def settings_from(environ):
    """What `sortedf serve` would use in this environment."""
    parser = argparse.ArgumentParser()
    sources.add_arguments(parser)
    return resolve(sources.load_settings(parser.parse_args([]), environ), environ).settings


def by_kind_and_name(*texts):
    documents = (each for text in texts for each in yaml.safe_load_all(text) if each)
    return {(each["kind"], each["metadata"]["name"]): each for each in documents}


def validate(objects, version):
    for (kind, _), document in objects.items():
        if kind not in CUSTOM_KINDS:
            kubernetes_validate.validate(document, version, strict=True)
