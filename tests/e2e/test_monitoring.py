"""The alerts and the dashboard in deploy/monitoring, against promtool and the real metrics. It needs no cluster."""

import json
import re
import shutil
import subprocess
from collections import defaultdict
from pathlib import Path

import pytest
import yaml
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from kubedc_quota.quota.entitlement import BLOCKED_WHILE_LAPSED
from kubedc_quota.watch.queue import Priority
from kubedc_quota.watch.telemetry import Metrics
from tests.support import ROOT

RULES = ROOT / "deploy" / "monitoring" / "alerts.yaml"
RULE_TESTS = Path(__file__).with_name("alerts_test.yaml")
ALERTS = {rule["alert"]: rule for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]}
DASHBOARD = json.loads(RULES.with_name("dashboard.json").read_text())
TARGETS = {f"{panel['title']} {each['refId']}": each for panel in DASHBOARD["panels"] for each in panel["targets"]}

ADDED_BY_PROMETHEUS = {"job": "prod", "instance": "a"}
GROUPING = re.compile(r"\b(?:by|without|on|ignoring|group_left|group_right)\s*\(([^)]*)\)")
SELECTOR = re.compile(r"\b([a-zA-Z_][\w:]*)\b(?!\s*\()\s*(?:\{([^}]*)\})?")
MATCHER = re.compile(r'(\w+)\s*(?:=~|!~|!=|=)\s*"([^"]*)"')
TEMPLATED_LABEL = re.compile(r"\$labels\.(\w+)|\{\{\s*(\w+)\s*\}\}")
KEYWORDS = {"and", "or", "unless", "bool", "offset"}


def promtool(*arguments):
    assert shutil.which("promtool"), "This test needs promtool on PATH. Debian has it in promtool or prometheus."
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def as_grafana_sends(query):
    return query.replace("$job", "prod").replace("$__rate_interval", "5m")


@pytest.fixture(scope="module")
def samples():
    """What a scrape gives, with one paying organization and one that is suspended."""

    def hrq(organization, hard):
        return {"metadata": {"namespace": organization}, "spec": {"hard": hard}, "status": {"used": hard}}

    hard = {"requests.cpu": "8", "requests.storage": "160Gi", "pods": "200"}
    metrics = Metrics(lambda: [hrq("acme", hard), hrq("late", hard | dict.fromkeys(BLOCKED_WHILE_LAPSED, "0"))])
    for priority in Priority:
        metrics.queue_depth.labels(priority.name.lower())
    families = text_string_to_metric_families(generate_latest(metrics.registry).decode())
    return [(each.name, each.labels | ADDED_BY_PROMETHEUS) for family in families for each in family.samples]


def unknown_names(samples, query, template=""):
    """The metrics, labels and label values that no scrape has. To Prometheus they are no error, only no data."""
    real = defaultdict(lambda: defaultdict(set))
    for name, labels in samples:
        for label, value in labels.items():
            real[name][label].add(value)
    unknown, available = set(), set()
    for name, matchers in SELECTOR.findall(GROUPING.sub("(", query)):
        if name in real:
            available |= set(real[name])
            for label, pattern in MATCHER.findall(matchers):
                if label not in real[name]:
                    unknown.add(label)
                else:
                    choices = [pattern] if "(" in pattern else pattern.split("|")
                    unknown |= {each for each in choices if not any(re.fullmatch(each, v) for v in real[name][label])}
        elif name not in KEYWORDS:
            unknown.add(name)
    groupings = [set(re.findall(r"\w+", each)) for each in GROUPING.findall(query)]
    # The first `by` is the outermost, and a label that it drops is empty in a legend or an annotation.
    kept = groupings[0] if re.search(r"\bby\b", query) else available
    shown = {"".join(each) for each in TEMPLATED_LABEL.findall(template)}
    return unknown | (set().union(*groupings) - available) | (shown - kept)


def test_prometheus_accepts_the_rules():
    promtool("check", "rules", "--lint-fatal", RULES)


def test_the_alerts_fire_on_trouble_and_only_then():
    promtool("test", "rules", RULE_TESTS)


def test_every_alert_has_a_test_in_which_it_fires():
    checks = [each for test in yaml.safe_load(RULE_TESTS.read_text())["tests"] for each in test["promql_expr_test"]]
    firing = [each["labels"] for check in checks if '"firing"' in check["expr"] for each in check["exp_samples"]]
    assert set(re.findall(r'alertname="(\w+)"', " ".join(firing))) == set(ALERTS)


@pytest.mark.parametrize("name", ALERTS)
def test_an_alert_is_described_and_names_only_real_metrics_and_labels(samples, name):
    rule = ALERTS[name]
    assert rule["labels"]["severity"] in ("critical", "warning", "info")
    text = rule["annotations"]["summary"] + rule["annotations"]["description"]
    assert unknown_names(samples, rule["expr"], text) == set()


@pytest.mark.parametrize("name", TARGETS)
def test_a_panel_names_only_real_metrics_and_labels(samples, name):
    target = TARGETS[name]
    assert unknown_names(samples, as_grafana_sends(target["expr"]), target.get("legendFormat", "")) == set()


def test_every_panel_follows_the_dashboards_variables(samples):
    datasource, job = DASHBOARD["templating"]["list"]
    assert (datasource["name"], job["name"]) == ("datasource", "job")
    assert re.fullmatch(r"label_values\((\w+), job\)", job["query"])[1] in dict(samples)
    assert {panel["datasource"]["uid"] for panel in DASHBOARD["panels"]} == {"${datasource}"}
    for target in TARGETS.values():
        for name, matchers in SELECTOR.findall(GROUPING.sub("(", target["expr"].replace("$__rate_interval", "5m"))):
            assert name in KEYWORDS or 'job=~"$job"' in matchers, target["expr"]


def test_every_panels_query_is_valid_and_returns_data(samples, tmp_path):
    def series(name, labels):
        selector = ",".join(f"{label}={json.dumps(value)}" for label, value in labels.items())
        return {"series": f"{name}{{{selector}}}", "values": "1x10" if name == "kubedc_quota_leader" else "1+1x10"}

    def has_data(target):
        query = f"count({as_grafana_sends(target['expr'])}) > bool 0"
        return {"expr": query, "eval_time": "10m", "exp_samples": [{"labels": "{}", "value": 1}]}

    test = {
        "interval": "1m",
        "input_series": [series(*each) for each in samples],
        "promql_expr_test": [has_data(each) for each in TARGETS.values()],
    }
    (file := tmp_path / "dashboard_test.yaml").write_text(yaml.safe_dump({"tests": [test]}))
    promtool("test", "rules", file)


@pytest.mark.parametrize(
    ("query", "template", "unknown"),
    [
        ("max by (job) (kubedc_quota_leader) + kubedc_quota_leeder", "", "kubedc_quota_leeder"),
        ("rate(kubedc_quota_failures[5m])", "", "kubedc_quota_failures"),
        ('kubedc_quota_used{organisation="acme"}', "", "organisation"),
        ('kubedc_quota_used / kubedc_quota_drift{resource="pods"}', "", "resource"),
        ('kubedc_quota_failures_total{reason=~"invalid|refsued"}', "", "refsued"),
        ("sum by (job, priorty) (kubedc_quota_queue_depth)", "", "priorty"),
        ("kubedc_quota_drift and on (job, instanse) kubedc_quota_leader", "", "instanse"),
        ("kubedc_quota_used", "{{ $labels.org }}", "org"),
        ("sum by (job) (kubedc_quota_queue_depth)", "{{priority}}", "priority"),
    ],
)
def test_a_wrong_name_is_found(samples, query, template, unknown):
    assert unknown_names(samples, query, template) == {unknown}


def test_the_docs_list_every_metric_and_alert(samples):
    page = (ROOT / "docs" / "watch.md").read_text()
    ours = [name for name, _ in samples if name.startswith("kubedc_quota_") and not name.endswith("_created")]
    metrics = {re.sub(r"^kubedc_quota_|_(bucket|sum|count)$", "", name) for name in ours}
    assert [name for name in (*metrics, *ALERTS) if f"`{name}`" not in page] == []
