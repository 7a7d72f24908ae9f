import re
import runpy

import pytest

from tests.deploy.files import DEPLOY, output, program, read

RULES = [rule for group in read("prometheus/rules.yml")["groups"] for rule in group["rules"]]


# The classic format is the one that file provisioning reads in every Grafana.
@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_committed_dashboard_is_what_the_generator_writes():
    generator = runpy.run_path(str(DEPLOY / "grafana/generate.py"))
    assert generator["OUTPUT"].read_text() == generator["render"](), "run the generator"


def test_grafana_is_told_the_scrape_interval():
    (source,) = read("grafana/provisioning/datasources/prometheus.yaml")["datasources"]
    interval = read("prometheus/prometheus.yml")["global"]["scrape_interval"]
    assert source["jsonData"]["timeInterval"] == interval


def test_promtool_passes_the_configuration_the_rules_and_their_tests():
    promtool, folder = program("promtool"), DEPLOY / "prometheus"
    output(promtool, "check", "config", folder / "prometheus.yml")
    output(promtool, "check", "rules", "--lint-fatal", folder / "rules.yml")
    output(promtool, "test", "rules", folder / "rules_test.yml")


def test_every_alert_says_what_to_do_and_has_a_unit_test():
    tested = re.findall(r'alertname="(\w+)"', (DEPLOY / "prometheus/rules_test.yml").read_text())
    alerts = {rule["alert"] for rule in RULES if rule.get("annotations", {}).get("action")}
    assert alerts == set(tested) == {rule["alert"] for rule in RULES if "alert" in rule}
