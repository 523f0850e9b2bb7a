"""An API server and a proxy on loopback, and kubeconfigs that lead to them."""

import json
import select
import socket
import ssl
import sys
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

CUT, HANG = "cut", "hang"
V1 = "client.authentication.k8s.io/v1"


def kubeconfig(cluster, user=None, name="main"):
    return {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": name,
        "contexts": [{"name": name, "context": {"cluster": name, "user": name}}],
        "clusters": [{"name": name, "cluster": cluster}],
        "users": [{"name": name, "user": user or {}}],
    }


def plugin(folder, *statuses, **more):
    """A user whose exec plugin prints each status in turn, and fails after the last. `runs` has a line for each."""
    script = folder / "plugin"
    script.write_text(
        f"#!{sys.executable} -IS\n"
        "import json, os, sys\n"
        f"with open({str(folder / 'runs')!r}, 'a+') as runs:\n"
        "    runs.seek(0)\n"
        "    earlier = len(runs.readlines())\n"
        "    asked = json.loads(os.environ['KUBERNETES_EXEC_INFO'])\n"
        "    print(json.dumps([sys.argv[1:], os.environ.get('REGION'), asked['spec']]), file=runs)\n"
        f"statuses = {statuses!r}\n"
        "if earlier >= len(statuses):\n"
        "    sys.exit(3)\n"
        "print(json.dumps({**asked, 'status': statuses[earlier]}))\n"
    )
    script.chmod(0o700)
    return {"exec": {"apiVersion": V1, "command": "./plugin", "interactiveMode": "Never", **more}}


def runs(folder):
    return [json.loads(line) for line in (folder / "runs").read_text().splitlines()]


class Server(ThreadingHTTPServer):
    """Plays `replies`, each (status, headers, body), CUT or HANG, and then answers 200. It tunnels to `upstream`."""

    def __init__(self, certificate=None, clients=(), upstream=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.replies, self.requests, self.names, self.upstream = [], [], [], upstream
        self.closed = threading.Event()
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            context.sni_callback = lambda _, name, __: self.names.append(name)
            for client in clients:
                context.load_verify_locations(client.certificate)
                context.verify_mode = ssl.CERT_OPTIONAL
            self.socket = context.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.closed.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """Tests break handshakes on purpose."""

    def sent(self, header):
        return [each.headers[header] for each in self.requests]


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def record(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        peer = self.connection.getpeercert() if isinstance(self.connection, ssl.SSLSocket) else None
        client = peer and peer["subject"][0][0][1].split()[-1]
        request = SimpleNamespace(method=self.command, path=self.path, headers=self.headers, body=body, client=client)
        self.server.requests.append(request)

    def answer(self):
        self.record()
        reply = self.server.replies.pop(0) if self.server.replies else (200, {}, {"metadata": {"uid": "uid"}})
        if reply == HANG:
            self.server.closed.wait()
        if reply in (CUT, HANG):
            self.close_connection = True
            return
        status, headers, body = reply
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PATCH = do_DELETE = answer  # noqa: N815

    def do_CONNECT(self):
        self.record()
        self.send_response(200)
        self.end_headers()
        self.close_connection = True
        with socket.create_connection(self.server.upstream.server_address) as upstream, suppress(OSError):
            other = {upstream: self.connection, self.connection: upstream}
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(2**16):
                other[ready].sendall(data)

    def log_message(self, *_):
        pass
