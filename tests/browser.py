"""A report in a headless Chromium, in frames the size of a laptop's screen and a phone's."""

import html
import json
import os
import re
import shutil
import subprocess

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
SCREENS = {"laptop": (1280, 650), "phone": (375, 667)}
_FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
_MEASURE = """
onload = () => document.title = JSON.stringify([frames[0], frames[1]].map(frame => {
  const page = frame.document.documentElement;
  const bottom = name => frame.document.querySelector(name)?.getBoundingClientRect().bottom;
  return {
    conclusion: bottom("#conclusion"), words: bottom(".answer > div"),
    figure: bottom(".answer img"),
    image: frame.document.querySelector(".answer img")?.naturalWidth,
    overflow: page.scrollWidth - page.clientWidth,
  };
}));
"""


def first_screens(report, folder):
    """Where the answer's parts end on each screen, in pixels. `folder` gets ``screens.png``."""
    content = html.escape(report.read_text(encoding="utf-8"))
    frames = [
        f'<iframe width={w} height={h} srcdoc="{content}"></iframe>' for w, h in SCREENS.values()
    ]
    page = folder / "screens.html"
    page.write_text(
        f"<meta charset=utf-8>{''.join(frames)}<script>{_MEASURE}</script>", encoding="utf-8"
    )
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    command = [
        *(BROWSER, *_FLAGS, *["--no-sandbox"] * is_root, f"--user-data-dir={folder / 'profile'}"),
        *("--window-size=1700,830", f"--screenshot={folder / 'screens.png'}"),
        *("--dump-dom", page.as_uri()),
    ]
    no_bus = dict.fromkeys(("DBUS_SESSION_BUS_ADDRESS", "DBUS_SYSTEM_BUS_ADDRESS"), "disabled:")
    shown = subprocess.run(
        command, capture_output=True, check=True, timeout=120, env=os.environ | no_bus
    )
    measured = re.search(r"<title>(\[.*?)</title>", shown.stdout.decode())[1]
    return dict(zip(SCREENS, json.loads(measured), strict=True))
