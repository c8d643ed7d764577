"""The package runs from outside the checkout, however it was installed."""

import json
import re
import shutil
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest
from support import ROOT, wait_until

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(900)]


def call(*words):
    subprocess.run(list(map(str, words)), check=True)


def watch_a_compiled_protocol(start):
    words = "mine/my_protocol.toml", "--launch=inline", "--watch=0", "--set=run.pace=1"
    run = start("run", *words, "--no-report", program=["venv/bin/nomaemu"])
    found = wait_until(lambda: re.search(r"(http://\S+)#token=(\S+)", run.output), 200)
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    for file in ("", "page.css", "page.js", "map.js", "charts.js"):
        assert fetch(found[1] + file).read()
    headers = {"Authorization": f"Bearer {found[2]}"}
    state = urllib.request.Request(f"{found[1]}api/state", None, headers)
    wait_until(lambda: json.load(fetch(state))["delivered"], 200)
    fetch(urllib.request.Request(f"{found[1]}api/stop", b"", headers))
    assert run.finish() == 0


def test_a_wheel_and_a_git_install_each_run_quickstart_and_watch_a_compiled_protocol(start):
    call(sys.executable, "-m", "venv", "venv")
    pip = ["venv/bin/python", "-m", "pip", "--quiet"]
    call("git", "clone", "--quiet", ROOT, "clone")
    call(*pip, "wheel", "--no-deps", "--wheel-dir", "dist", "./clone")
    (wheel,) = Path("dist").iterdir()
    shutil.copytree(ROOT / "examples", "mine")
    shutil.rmtree("clone")
    for name, url in (("wheel", wheel.resolve().as_uri()), ("git", f"git+file://localhost{ROOT}")):
        call(*pip, "install", "-c", ROOT / "constraints.txt", f"nomaemu[live] @ {url}")
        watch_a_compiled_protocol(start)
        call("venv/bin/nomaemu", "run", "quickstart", "--out", name)
        assert Path(name, "report.html").exists()
        for shipped in (
            "trace/nomaemu.lua",
            "report/templates/report.js",
            "studies/reproduce/sweeps/mesh.toml",
        ):
            assert list(Path("venv").glob(f"lib/*/site-packages/nomaemu/{shipped}"))
        call(*pip, "uninstall", "--yes", "nomaemu")
