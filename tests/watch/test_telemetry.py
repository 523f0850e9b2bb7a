"""Who may read the metrics."""

import httpx2
import pytest
import yaml

from kubedc_quota.watch.telemetry import Metrics, scrape_refusal, serve_telemetry
from tests.support import ROOT

HRQ = {"metadata": {"namespace": "acme"}, "spec": {"hard": {"pods": "200"}}}


@pytest.fixture
def get(tmp_path):
    (tmp_path / "token").write_text("first\n")
    with serve_telemetry("127.0.0.1", 0, Metrics(lambda: [HRQ]), lambda: True, tmp_path / "token") as server:

        def get(path, authorization=None):
            headers = {"Authorization": authorization} if authorization else {}
            reply = httpx2.get(f"http://127.0.0.1:{server.server_port}{path}", headers=headers, trust_env=False)
            return reply.status_code, "acme" in reply.text

        yield get
        server.shutdown()


def test_the_metrics_take_the_token_and_the_probes_do_not(get):
    for wrong in (None, "Bearer", "Bearer firs", "Basic first", b"Bearer \xe9"):
        assert get("/metrics", wrong) == (401, False)
    assert get("/metrics", "Bearer first") == (200, True)
    assert get("/healthz") == get("/readyz") == (200, False)


def test_a_new_token_needs_no_restart_and_an_empty_or_missing_one_lets_nobody_in(get, tmp_path):
    (tmp_path / "token").write_text("second")
    assert [get("/metrics", f"Bearer {token}")[0] for token in ("first", "second")] == [401, 200]
    (tmp_path / "token").write_text("")
    assert get("/metrics", "Bearer") == (401, False)
    (tmp_path / "token").unlink()
    assert get("/metrics", "Bearer second") == (401, False)


@pytest.mark.parametrize(("address", "is_open"), [("127.0.0.1", True), ("0.0.0.0", False), ("10.244.1.7", False)])
def test_with_no_token_the_metrics_are_served_only_on_loopback(address, is_open):
    assert (scrape_refusal(address, None, "Bearer any") is None) is is_open


def test_as_shipped_prometheus_sends_the_token_that_watch_asks_for():
    deployment, *others = yaml.safe_load_all((ROOT / "deploy" / "watch.yaml").read_text())
    monitor = yaml.safe_load((ROOT / "deploy" / "monitoring" / "pod-monitor.yaml").read_text())
    pod, sent = deployment["spec"]["template"]["spec"], monitor["spec"]["podMetricsEndpoints"][0]["authorization"]
    (container,), (volume,) = pod["containers"], pod["volumes"]
    (secret,) = (manifest["metadata"]["name"] for manifest in others if manifest["kind"] == "Secret")
    assert secret == volume["secret"]["secretName"] == sent["credentials"]["name"]
    file = f"{container['volumeMounts'][0]['mountPath']}/{sent['credentials']['key']}"
    assert f"--metrics-token-file={file}" in container["args"]
