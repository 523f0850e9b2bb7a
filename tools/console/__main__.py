import os
import signal
import threading

from kubedc_quota.errors import CannotRunError
from tools import ToolError, say
from tools.console.demonstration import demonstration
from tools.console.tenants import TENANTS


def main() -> None:
    stop = threading.Event()
    for ending in (signal.SIGTERM, signal.SIGINT):
        signal.signal(ending, lambda *_: stop.set())
    with demonstration(int(os.environ.get("PORT") or 0)) as running:
        say("Sign in as one of these organizations. Nothing is deployed, charged or kept. Ctrl-C ends it.")
        for name, tenant in TENANTS.items():
            print(f"  {name:<14}{tenant.story}")
        print(f"\nThe console is at {running.url}", flush=True)
        stop.wait()


try:
    main()
except CannotRunError as error:
    raise ToolError(str(error)) from None
