"""`quotactl watch` as a process, and its log and metrics."""

import json
import urllib.error
import urllib.request

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey
from tests.e2e.harness import eventually, hard_of

LEASE = ObjectKey(kinds.LEASE, "kube-dc", "kubedc-quota-test")


class Watch:
    def __init__(self, project, log, *flags, env=None):
        self.log = log
        with log.open("w") as file:
            command = ["quotactl", "watch", "--stack", "test", "--port", "0", *flags]
            self.process = project.start(*command, stdout=file, start_new_session=True, env=env)
        self.port = eventually(lambda: self.events("listening"))[0]["port"]

    def events(self, event, **fields):
        entries = [json.loads(line) for line in self.log.read_text().split("\n")[:-1]]
        return [each for each in entries if {"event": event, **fields}.items() <= each.items()]

    def get(self, path):
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{self.port}{path}") as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, ""

    def metric(self, name):
        lines = self.get("/metrics")[1].splitlines()
        return next((float(line.split()[-1]) for line in lines if line.startswith(f"kubedc_quota_{name} ")), None)

    def await_idle(self):
        """Until it has had a turn for everyone, and nobody waits for another."""
        depths = [f'queue_depth{{priority="{each}"}}' for each in ("payment", "single", "bulk")]
        eventually(lambda: self.metric("last_success_timestamp_seconds") and not any(map(self.metric, depths)))

    def stop(self):
        self.process.terminate()
        assert self.process.wait(150) == 0


def cpu_becomes(cluster, name, value):
    eventually(lambda: (hard_of(cluster, name) or {}).get("requests.cpu") == value)
