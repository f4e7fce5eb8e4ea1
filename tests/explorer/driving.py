"""Starts the explorer and a browser, for the tests and the benchmark."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import quote, unquote

WANG = "wang-quadratic", "--vary", "gamma=0.5:3", "--vary", "C=4:14"


@contextmanager
def serving(*arguments, **options):
    """Gives the process and its address."""
    command = [sys.executable, "-m", "epijax", "explore", *arguments, "--no-browser", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.kill()


def launched(playwright):
    """Debian's Chromium if it is there, and else Playwright's own."""
    return playwright.chromium.launch(executable_path=shutil.which("chromium"))


def view_of(page):
    return json.loads(unquote(page.evaluate("location.hash.slice(1)")))


def with_view(address, **view):
    return f"{address}#{quote(json.dumps(view))}"


def pixel_at(page, chart, x, y):
    """Of a point in the units of linear axes."""
    frame = page.locator(f"#{chart} .nsewdrag")
    frame.scroll_into_view_if_needed()
    box = frame.bounding_box()
    ranges = page.locator(f"#{chart} .plot").evaluate("plot => [plot.layout.xaxis.range, plot.layout.yaxis.range]")
    right, up = ((value - low) / (high - low) for value, (low, high) in zip((x, y), ranges, strict=True))
    return box["x"] + right * box["width"], box["y"] + (1 - up) * box["height"]
