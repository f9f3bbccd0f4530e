"""A page in headless Chromium, driven through its debugging pipe."""

import base64
import json
import os
import shutil
import subprocess
import time
from contextlib import contextmanager

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FLAGS = (
    "--headless --remote-debugging-pipe --enable-unsafe-swiftshader --disable-quic --no-first-run --disable-sync "
    "--disable-background-networking --disable-component-update --window-size=1100,700"
)


class Page:
    def __init__(self, send, receive):
        self.send, self.receive, self.waiting, self.count, self.session = send, receive, b"", 0, {}
        self.problems, self.requests = [], []

    def call(self, method, **params):
        self.count += 1
        os.write(
            self.send,
            json.dumps({"id": self.count, "method": method, "params": params} | self.session).encode() + b"\0",
        )
        while True:
            while b"\0" not in self.waiting:
                data = os.read(self.receive, 1 << 20)
                assert data, "Chromium has stopped"
                self.waiting += data
            text, self.waiting = self.waiting.split(b"\0", 1)
            message = json.loads(text)
            event, facts = message.get("method"), message.get("params", {})
            if event == "Runtime.exceptionThrown" or "error" in (
                facts.get("type"),
                facts.get("entry", {}).get("level"),
            ):
                self.problems.append(facts)
            if event == "Network.requestWillBeSent":
                self.requests.append(facts["request"]["url"])
            if message.get("id") == self.count:
                return message["result"]

    def value(self, script):
        return self.call("Runtime.evaluate", expression=script, returnByValue=True)["result"].get("value")

    def until(self, script):
        deadline = time.monotonic() + 90
        while not self.value(script):
            assert not self.problems and time.monotonic() < deadline, self.problems
            time.sleep(0.05)

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])


@contextmanager
def opened(path, profile):
    (their_in, send), (receive, their_out) = os.pipe(), os.pipe()
    flags = [*FLAGS.split(), f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = ["bash", "-c", f'exec "$@" 3<&{their_in} 4>&{their_out}', "bash", CHROMIUM, *flags]
    browser = subprocess.Popen(command, pass_fds=(their_in, their_out), stderr=subprocess.DEVNULL)
    os.close(their_in), os.close(their_out)
    try:
        page = Page(send, receive)
        target = page.call("Target.createTarget", url="about:blank")
        page.session = page.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Runtime", "Log", "Network"):
            page.call(f"{domain}.enable")
        page.call("Page.navigate", url=path.as_uri())
        page.until("document.body?.dataset.drawn !== undefined")
        yield page
    finally:
        browser.terminate(), browser.wait(), os.close(send), os.close(receive)
