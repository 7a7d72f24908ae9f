"""Writes this folder's manifests from the chart. Run it, with Helm on the path, after a change.

They are for `kubectl apply -k deploy`. The namespace and the example fleet are not in the chart.
"""

import re
import subprocess
from pathlib import Path

import yaml

FOLDER = Path(__file__).parent
_HEADER = "# Written by generate.py from deploy/chart and values.yaml.\n"


def _template(name: str) -> str:
    command = ["helm", "template", "sortedf", str(FOLDER.parent / "chart"), "--namespace=sortedf"]
    command += [f"--values={FOLDER / 'values.yaml'}", f"--show-only=templates/{name}"]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    text = re.sub(r"^# Source: .*\n|^\n", "", done.stdout, flags=re.MULTILINE)
    # Kustomize rolls the replicas itself, by a hash in the ConfigMap's name.
    return re.sub(r" +annotations:\n +checksum/settings: .*\n", "", text).removeprefix("---\n")


def render() -> dict[str, str]:
    names = ("gateway.yaml", "valkey.yaml", "servicemonitor.yaml", "scaledobject.yaml")
    files = {name: _template(name) for name in names}
    files |= yaml.safe_load(_template("settings.yaml"))["data"]
    return {name: _HEADER + text for name, text in files.items()}


if __name__ == "__main__":
    for name, text in render().items():
        (FOLDER / name).write_text(text)
