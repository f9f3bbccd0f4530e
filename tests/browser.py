"""Pages in headless Chromium, with real keys and a real mouse. It is driven through its debugging pipe."""

import base64
import io
import json
import os
import shutil
import subprocess
import time
from contextlib import contextmanager

import numpy as np
from PIL import Image

from tests.skips import skip_without

PROGRAMS = ("chromium", "chromium-browser", "google-chrome")
FLAGS = (
    "--headless",
    "--remote-debugging-pipe",
    "--enable-unsafe-swiftshader",  # WebGL then works without a GPU.
    "--no-first-run",
    # Chromium itself must stay off the network, as the pages do.
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)
PHONE = (390, 700)
PATIENCE_SECONDS = 90
POLL_SECONDS = 0.05
SHIFT = 8
"""Its bit among the protocol's modifiers."""
KEY_CODES = {"Tab": 9, "Enter": 13, "Escape": 27, " ": 32, "End": 35, "Home": 36, "ArrowLeft": 37, "ArrowRight": 39}
"""Chromium's own controls go by these codes, and not by a key's name."""


class Browser:
    """One tab. It notes every error and warning of its pages in `problems`, and all that they fetch in `requests`."""

    def __init__(self, commands, replies):
        self.commands = commands
        self.replies = replies
        self.unread = b""
        self.num_calls = 0
        self.problems = []
        self.requests = []
        self.session = {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        """Run a command of the DevTools protocol, and return its result."""
        self.num_calls += 1
        command = {"id": self.num_calls, "method": method, "params": params} | self.session
        os.write(self.commands, json.dumps(command).encode() + b"\0")
        while True:
            message = self._read_message()
            if message.get("id") == self.num_calls:
                assert "error" not in message, message
                return message["result"]
            self._note(message.get("method"), message.get("params"))

    def _read_message(self):
        """Return the next reply or event. Each ends with a zero byte."""
        while b"\0" not in self.unread:
            data = os.read(self.replies, 1 << 20)
            assert data, "Chromium has stopped"
            self.unread += data
        text, self.unread = self.unread.split(b"\0", 1)
        return json.loads(text)

    def _note(self, event, params):
        """Keep an event if it is a request or a problem."""
        if event == "Network.requestWillBeSent":
            self.requests.append(params["request"]["url"])
        is_reported = event == "Runtime.consoleAPICalled" and params["type"] in ("error", "warning")
        is_logged = event == "Log.entryAdded" and params["entry"]["level"] == "error"
        if event == "Runtime.exceptionThrown" or is_reported or is_logged:
            self.problems.append(params)

    def open(self, path, size):
        """Load a file in a window of a (width, height) in pixels."""
        self.resize(size)
        self.value("window.isOldPage = true")
        self.call("Page.navigate", url=path.as_uri())
        self.until("!window.isOldPage && document.readyState === 'complete'")

    def resize(self, size):
        width, height = size
        # As a phone does, a narrow window lays the page out by its viewport tag.
        is_phone = width <= PHONE[0]
        self.call(
            "Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=is_phone
        )

    def value(self, script):
        """Return the value of some JavaScript, once it has settled if it is a promise."""
        reply = self.call("Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def until(self, script):
        """Wait until some JavaScript is true."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not self.value(f"Boolean({script})"):
            assert not self.problems and time.monotonic() < deadline, (script, self.problems)
            time.sleep(POLL_SECONDS)

    def text(self, selector):
        return self.value(f"document.querySelector({selector!r}).innerText")

    def boxes(self, selector):
        """Return the left, top, right and bottom (N, 4) in pixels of the elements that match."""
        rectangles = f"[...document.querySelectorAll({selector!r})].map((each) => each.getBoundingClientRect())"
        return np.reshape(self.value(f"{rectangles}.map((box) => [box.left, box.top, box.right, box.bottom])"), (-1, 4))

    def press(self, *keys, shift=False):
        """Press and release some keys, one after another."""
        for key in keys:
            event = {"key": key, "windowsVirtualKeyCode": KEY_CODES.get(key, 0), "modifiers": SHIFT * shift}
            typed = {"Enter": "\r"}.get(key, key if len(key) == 1 else "")
            self.call("Input.dispatchKeyEvent", type="keyDown", text=typed, **event)
            self.call("Input.dispatchKeyEvent", type="keyUp", **event)

    def drag(self, start, end, button="left"):
        """Press a button of the mouse at one (x, y), and release it at another."""
        for kind, (x, y) in (("mousePressed", start), ("mouseMoved", end), ("mouseReleased", end)):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button=button, clickCount=1)

    def click(self, selector):
        """Click on the middle of an element."""
        middle = self.boxes(selector)[0].reshape(2, 2).mean(axis=0)
        self.drag(middle, middle)

    def screenshot(self):
        """Return the window as RGB (H, W, 3)."""
        png = base64.b64decode(self.call("Page.captureScreenshot", optimizeForSpeed=True)["data"])
        return np.asarray(Image.open(io.BytesIO(png)).convert("RGB")).astype(int)

    def scrolls_sideways(self):
        return self.value("document.documentElement.scrollWidth > document.documentElement.clientWidth")

    def assert_quiet_and_offline(self):
        assert not self.problems
        assert all(url.startswith(("file:", "data:")) for url in self.requests)


@contextmanager
def chromium(profile):
    """Yield a `Browser` that keeps its files in the folder `profile`."""
    program = next(filter(None, map(shutil.which, PROGRAMS)), None)
    if program is None:
        skip_without("Chromium is not installed")
    flags = [*FLAGS, f"--user-data-dir={profile}"]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium refuses to start as root with its sandbox.

    its_commands, commands = os.pipe()
    replies, its_replies = os.pipe()
    # Chromium reads descriptor 3 and writes descriptor 4, and `Popen` cannot renumber them.
    command = ["bash", "-c", f'exec "$@" 3<&{its_commands} 4>&{its_replies}', "bash", program, *flags]
    process = subprocess.Popen(command, pass_fds=(its_commands, its_replies), stderr=subprocess.DEVNULL)
    os.close(its_commands)
    os.close(its_replies)
    try:
        yield Browser(commands, replies)
    finally:
        process.terminate()
        process.wait()
        os.close(commands)
        os.close(replies)
