"""A stand-in for a Schema Registry, on loopback."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote

UNKNOWN = 404, {"error_code": 40403, "message": "Schema not found"}


@contextmanager
def registry_server(answers):
    """Answers each path with its (status, JSON), or a list of them in turn. Yields its URL and requests."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.headers["Authorization"])
            usual = answers.get(
                unquote(self.path).partition("?")[0], (404, {"error_code": 404, "message": "no"})
            )
            answer = answers.get(unquote(self.path), usual)
            status, body = answer.pop(0) if isinstance(answer, list) else answer
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            """Keep the test's output clean."""

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", requests
        server.shutdown()
