"""Drives a headless Chromium through its debugging pipe. It can resolve no host."""

import contextlib
import itertools
import json
import os
from subprocess import PIPE, Popen

FLAGS = (
    *("--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-pipe", "--no-proxy-server"),
    *("--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"),
)


class Tab:
    def __init__(self, process):
        self._process, self._numbers, self._unread, self._session = process, itertools.count(), b"", {}
        self.events = []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Network", "Log"):
            self.call(f"{domain}.enable")

    def _until(self, wanted):
        while True:
            while b"\0" not in self._unread:
                self._unread += (chunk := os.read(self._process.stdout.fileno(), 1 << 20))
                assert chunk, "Chromium has ended"
            text, _, self._unread = self._unread.partition(b"\0")
            if wanted(message := json.loads(text)):
                return message
            self.events.append(message)

    def call(self, method, **parameters):
        request = {"id": next(self._numbers), "method": method, "params": parameters} | self._session
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        return self._until(lambda message: message.get("id") == request["id"])["result"]

    def open(self, path, width):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=False)
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        if not self.told("Page.loadEventFired"):
            self._until(lambda message: message.get("method") == "Page.loadEventFired")

    def value(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"]["value"]

    def told(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]


@contextlib.contextmanager
def browser(profile):
    # It reads from descriptor 3 and writes to 4.
    command = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", *FLAGS]
    with Popen([*command, f"--user-data-dir={profile}"], stdin=PIPE, stdout=PIPE) as process:
        try:
            yield Tab(process)
        finally:
            process.terminate()
