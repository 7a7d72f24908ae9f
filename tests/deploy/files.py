"""What the tests of deploy/ share."""

import argparse
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from gateway.config import sources
from gateway.config.resolve import resolve

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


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
