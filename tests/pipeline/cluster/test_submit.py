"""What `hbf submit` says of the cluster's version of Ray."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import ray

from pipeline.cluster.submit import _warn_of_other_ray, open_client


@pytest.mark.parametrize("version", ["2.40.0", ray.__version__])
def test_another_version_of_ray_gets_a_warning(version, capsys, monkeypatch):
    class Dashboard(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"ray_version": version}).encode())

    monkeypatch.setattr("logging.disable", lambda level: None)
    monkeypatch.setattr("ray.dashboard.modules.dashboard_sdk.get_auth_headers_if_auth_enabled", lambda headers: {})
    with HTTPServer(("127.0.0.1", 0), Dashboard) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        _warn_of_other_ray(open_client(f"http://127.0.0.1:{server.server_port}"))
        server.shutdown()
    assert (f"the cluster has Ray {version}, but" in capsys.readouterr().err) == (version != ray.__version__)
