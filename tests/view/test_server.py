"""Whom the viewer answers, and that it and a run leave each other alone."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import quote

import psutil
import pytest

import testbed
from testbed.live.processes import Process
from testbed.view import watch
from testbed.view.stop import Target
from testbed.view.viewer import linger, serving
from tests.testbed.helpers import SMALL, command, run_in, run_words, setup_in

pytestmark = pytest.mark.xdist_group("viewer's server")
OLD_LOG = Path(__file__).parents[1] / "compatibility" / "v2" / "run.h5"
ROUTES = ["", "page.js", "page.css", "bokeh.min.js", "news", "ask?%7B%7D", "stop?log=0"]


@pytest.fixture(scope="module")
def server():
    with serving([OLD_LOG]) as server:
        psutil.Process(server.reader._process.pid).suspend()  # as busy as it can be
        yield server


def request(server, route, token=None, **headers):
    connection = http.client.HTTPConnection(*server.server_address)
    path = f"/{server.token if token is None else token}/{route}".replace("//", "/")
    connection.request("POST" if route.startswith("stop") else "GET", path, headers=headers)
    reply = connection.getresponse()
    reply.body = reply.read()
    connection.close()
    return reply


@pytest.mark.parametrize("route", ROUTES)
def test_a_wrong_host_origin_or_token_is_refused(server, route):
    port = server.server_address[1]
    assert request(server, route).status in (200, 202)
    wrong = [
        *({"token": token} for token in ("", "x", server.token[:-1], f"{server.token}x", "%C3%A9")),
        *({"Host": host} for host in ("bench.example", f"localhost.example:{port}", "127.0.0.1@example", "")),
        *({"Origin": name} for name in ("http://example.org", "null", f"http://127.0.0.1:{port + 1}", "")),
    ]
    for change in wrong:
        reply = request(server, route, **change)
        assert reply.status == 403, change
        assert server.token.encode() not in reply.body


def test_it_is_on_loopback_and_works_through_a_tunnel_with_another_port(server):
    assert server.server_address[0] == "127.0.0.1"
    reply = request(server, "stop?log=0", Host="localhost:9000", Origin="http://localhost:9000")
    assert "no run on this computer" in json.loads(reply.body)["refused"]


def test_the_page_may_reach_nothing_else_and_no_other_file_is_served(server):
    headers = request(server, "").headers
    rules = dict(rule.strip().split(" ", 1) for rule in headers["Content-Security-Policy"].split(";"))
    assert (rules["default-src"], rules["script-src"], rules["connect-src"]) == ("'none'", "'self'", "'self'")
    assert headers["Referrer-Policy"] == "no-referrer"
    assert {request(server, name).status for name in ("../server.py", "..%2Fserver.py", "run.h5")} == {404}


def test_a_busy_reader_holds_no_request(server):
    assert request(server, "ask?" + quote('{"about": "sweep"}')).status == 202
    assert json.loads(request(server, "news").body)["logs"][0]["path"] == str(OLD_LOG)


def test_a_watching_viewer_ends_once_its_run_has_and_nobody_looks(server):
    with subprocess.Popen([sys.executable, "-c", "import time; time.sleep(1)"]) as run:
        target = Target(bench_path="bench.toml", overrides=[], mock=True, process=Process.of(run.pid))
        linger(server, target, 0.2)
        assert run.poll() == 0


def test_a_bad_log_or_a_taken_port_is_named(tmp_path):
    assert "none.h5: no such log" in command("view", tmp_path / "none.h5", status=2).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port}: " in command("view", OLD_LOG, "--port", port, "--no-browser", status=2).stderr


def test_a_viewer_that_cannot_start_does_not_stop_the_run(tmp_path, monkeypatch):
    def refuse(*words, **streams):
        raise OSError("no more processes")

    monkeypatch.setattr(watch, "start_apart", refuse)
    setup_in(tmp_path)
    result = command(*run_words(tmp_path, *SMALL), "--watch")
    assert "the viewer did not start (no more processes)" in result.stderr
    assert testbed.open_log(tmp_path / "run.h5").status == "finished"


def test_killing_the_viewer_changes_nothing_in_the_run(tmp_path):
    alone = run_in(tmp_path, *SMALL, name="alone.h5")
    line = [sys.executable, "-m", "testbed", *run_words(tmp_path, *SMALL), "--watch"]
    no_screen = os.environ | dict.fromkeys(("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"), "")
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True, env=no_screen) as run:
        assert run.stdout.readline().startswith("http://127.0.0.1:")
        (viewer,) = psutil.Process(run.pid).children()
        (reader,) = viewer.children()
        try:
            while not (tmp_path / "run.h5").exists():
                assert run.poll() is None
                time.sleep(0.005)
            run.send_signal(signal.SIGSTOP)  # so that it is still at work when the viewer dies
            assert os.getsid(viewer.pid) == viewer.pid  # out of reach of the terminal's signals
            held = {path.readlink() for path in Path(f"/proc/{run.pid}/fd").iterdir()} - {Path(os.devnull)}
            assert not held & {path.readlink() for path in Path(f"/proc/{viewer.pid}/fd").iterdir()}
        finally:
            viewer.kill()
            run.send_signal(signal.SIGCONT)
        assert "clean power" in run.stdout.read()
    assert run.returncode == 0
    assert testbed.open_log(tmp_path / "run.h5").table() == testbed.open_log(alone.path).table()
    while Process.of(reader.pid).alive:  # it has nobody to answer
        time.sleep(0.05)
