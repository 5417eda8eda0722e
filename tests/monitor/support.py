"""A real monitor process, and headless Chromium. The benchmark uses these too."""

import http.client
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import closing

CHROMIUM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
_QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server"
)


class RunningMonitor:
    """Any dmactl command that serves the page, on a free loopback port."""

    def __init__(self, *arguments, env=None):
        command = [sys.executable, "-m", "dmactl", *map(str, arguments), "--port", "0"]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | (env or {})
        )
        found = (re.search(r"http://127.0.0.1:(\d+)/", line) for line in self.process.stdout)
        ready = next(filter(None, found), None)
        assert ready, f"it ended with status {self.process.wait()}"
        self.url, self.port = ready[0], int(ready[1])

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        with self.process:
            self.process.terminate()

    def request(self, path, body=None, **headers):
        """The status and text of a GET, or of a POST if there is a body."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)) as link:
            if body is None:
                link.request("GET", path, headers=headers)
            else:
                content = body if isinstance(body, bytes) else json.dumps(body)
                link.request("POST", path, content, {"Content-Type": "application/json"} | headers)
            reply = link.getresponse()
            return reply.status, reply.read().decode()

    def frame(self):
        return json.loads(self.request("/page/frame")[1])


def start_chromium():
    """With both paths given, Selenium looks nothing up and downloads nothing."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    for flag in _QUIET.split():
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium refuses to start as root otherwise
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    browser = webdriver.Chrome(options, webdriver.ChromeService(DRIVER))
    set_size(browser, 1360, 960)
    return browser


def set_size(browser, width, height):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
