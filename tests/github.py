"""The shipped workflows as data, and a loopback stand-in for the part of GitHub's API that they call."""

import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import yaml

from tests.support import ROOT

BOT = {"login": "github-actions[bot]"}
WORKFLOWS = {file.stem: yaml.safe_load(file.read_text()) for file in (ROOT / ".github" / "workflows").glob("*.yml")}
SETUP = yaml.safe_load((ROOT / ".github" / "actions" / "setup" / "action.yml").read_text())["runs"]


@contextmanager
def fake_github(comments):
    """Serves and edits `comments`, those of pull request 7. Yields the variables that Actions would set."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            request = f"{self.command} {self.path.removeprefix('/repos/acme/billing/issues/')}"
            sent = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
            if self.headers["Authorization"] != "Bearer token":
                return self.send_error(403)
            if page := re.fullmatch(r"GET 7/comments\?per_page=100&page=(\d+)", request):
                reply = comments[(int(page[1]) - 1) * 100 :][:100]
            elif request == "POST 7/comments":
                comments.append(reply := {"id": len(comments), "user": BOT, **sent})
            elif edited := re.fullmatch(r"PATCH comments/(\d+)", request):
                (reply := comments[int(edited[1])]).update(sent)
            else:
                return self.send_error(404)
            self.send_response(200)
            self.end_headers()
            return self.wfile.write(json.dumps(reply).encode())

        do_GET = do_POST = do_PATCH = answer  # noqa: N815

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}"
            yield {"GITHUB_API_URL": url, "GITHUB_REPOSITORY": "acme/billing", "no_proxy": "127.0.0.1"}
        finally:
            server.shutdown()
