"""The sync that `serve` runs on start and on a timer."""

import logging
import threading

from kubedc_quota.errors import QuotaError
from kubedc_quota.server.errors import ApiError
from kubedc_quota.server.payments.recorder import Recorder
from kubedc_quota.server.payments.sync import CannotListError, sync

log = logging.getLogger(__name__)

RETRY_SECONDS = 60
MAX_FINDINGS_LOGGED = 100


def keep_in_sync(recorder: Recorder, seconds: int, stop: threading.Event) -> None:
    """Syncs until `stop` is set. Each finding is logged once, when it first appears."""
    logged: set[str] = set()
    while True:
        wait, found = seconds, logged
        try:
            report = sync(recorder)
            found = set(map(str, report.findings))
            if report.fixed or found != logged or not logged:
                log.info("%s", report)
        except CannotListError as error:
            found = {f"{error} The server goes on without it, so a lost event is not made up for."}
        except (ApiError, QuotaError) as error:
            wait = min(seconds, RETRY_SECONDS)
            log.error("The sync failed, and runs again in %d s: %s", wait, error)
        except Exception:
            log.exception("The sync failed.")  # The thread must outlive a bug, or nothing would sync again.
        for finding in sorted(found - logged)[:MAX_FINDINGS_LOGGED]:
            log.warning("Sync: %s", finding)
        logged = found
        if stop.wait(wait):
            return
