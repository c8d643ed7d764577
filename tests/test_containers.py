"""`docker compose up`, for real."""

import os
import re
import shutil
import subprocess
import urllib.request
import uuid
from pathlib import Path

import pytest
from support import MOSQUITTO, ROOT, tables, wait_until

import nomaemu

pytestmark = [pytest.mark.containers, pytest.mark.timeout(900)]


def has_engine():
    commands = (["docker", "compose", "version"], ["docker", "compose", "ls"])
    return shutil.which("docker") and not any(
        subprocess.run(command, capture_output=True, timeout=60).returncode for command in commands
    )


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    """A stand-in base image has no network to install Mosquitto from, so it gets this machine's."""
    if not has_engine():
        assert not os.environ.get("NOMAEMU_REQUIRE_CONTAINERS"), "there is no container engine"
        pytest.skip("there is no container engine, so the Compose tests are skipped")
    if "BASE_IMAGE" not in os.environ:
        return {}
    folder = tmp_path_factory.mktemp("base")
    (folder / "lib").mkdir()
    shutil.copy(MOSQUITTO, folder)
    for library in re.findall(r"=> (\S+)", subprocess.check_output(["ldd", MOSQUITTO], text=True)):
        shutil.copy(library, folder / "lib")
    (folder / "Dockerfile").write_text(
        f"FROM {os.environ['BASE_IMAGE']}\nCOPY mosquitto /usr/sbin/\nCOPY lib /opt/lib\n"
        "RUN cp -n /opt/lib/* /usr/lib/ && ldconfig\n"
    )
    subprocess.run(["docker", "build", "-t", "localhost/with-broker", folder], check=True)
    return {"BASE_IMAGE": "localhost/with-broker"}


@pytest.fixture
def compose(tmp_path, base):
    for name in ("site", "runs"):
        (tmp_path / name).mkdir()
        (tmp_path / name).chmod(0o755)
    folders = {"SCENARIO_DIR": str(tmp_path / "site"), "RUNS_DIR": str(tmp_path / "runs")}
    project = ["docker", "compose", "-p", f"nomaemu-{uuid.uuid4().hex[:8]}"]

    def run(*arguments, **variables):
        environment = os.environ | base | folders | variables
        return subprocess.run(
            [*project, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True
        )

    yield run
    run("--profile", "*", "down", "--volumes", "--timeout", "1")


def states(compose):
    return compose("ps", "--all", "--format", "{{.State}} {{.ExitCode}}").stdout.splitlines()


def test_quickstart_with_a_container_for_each_node(compose):
    up = compose("up", "--build", DEVICE_CONTAINERS="16", STATION_CONTAINERS="2")
    assert states(compose) == ["exited 0"] * 19, up.stdout + up.stderr
    (folder,) = Path("runs").iterdir()
    nomaemu.run("quickstart", launch="processes", out="local")
    assert tables(folder) == tables("local")
    hosts = {line.split(",")[1] for line in (folder / "nodes.csv").read_text().splitlines()[1:]}
    assert len(hosts) == 18
    for path in (folder, folder / "report.html"):
        owner, mode = path.stat().st_uid, path.stat().st_mode
        assert owner != 0
        assert owner == os.getuid() or mode & 0o002


def test_a_users_own_scenario_of_another_size(compose):
    Path("site/sites.csv").write_text("x,y\n" + "".join(f"{9 * i},{i * i}\n" for i in range(25)))
    shutil.copy(ROOT / "examples/my_policy.py", "site")
    Path("site/mine.toml").write_text(
        '[devices]\npath = "sites.csv"\n[base_stations]\ncount = 3\n'
        '[[groups]]\ncount = 2\nalgorithm = "my_policy.py:MyPolicy"\noptions = { load = 2 }\n'
    )
    up = compose("up", "--build", "--exit-code-from", "emulator", SCENARIO="mine.toml")
    assert up.returncode == 0, up.stdout + up.stderr
    (folder,) = Path("runs").iterdir()
    nomaemu.run("site/mine.toml", out="local")
    assert tables(folder) == tables("local")


def test_a_folder_named_without_a_dot_is_a_folder(compose):
    settings = {"SCENARIO_DIR": "examples", "SCENARIO": "my_policy.toml"}
    up = compose("up", "--build", "--exit-code-from", "emulator", **settings)
    assert up.returncode == 0, up.stdout + up.stderr


def test_the_live_profile_serves_its_page_and_feeds_the_application(compose):
    live = "--profile", "live"
    up = compose(*live, "up", "--build", "--detach")
    assert up.returncode == 0, up.stdout + up.stderr
    wait_until(lambda: "device 0 says b'hello" in compose(*live, "logs").stdout, 180)
    address, token = re.search(r"(http://\S+)#token=(\S+)", compose(*live, "logs").stdout).groups()
    ports = compose(*live, "ps", "--format", "{{.Ports}}").stdout
    assert sorted(re.findall(r"(\S+)->", ports)) == ["127.0.0.1:1883", "127.0.0.1:8765"]
    stop = urllib.request.Request(f"{address}api/stop", b"", {"Authorization": f"Bearer {token}"})
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(stop)
    wait_until(lambda: states(compose).count("exited 0") == 4)
    (folder,) = Path("runs").iterdir()
    nomaemu.run(folder, out="again")
    assert tables("again") == tables(folder)


def test_a_bad_scenario_ends_every_container(compose):
    up = compose("up", "--build", SCENARIO="absent.toml")
    assert states(compose) == ["exited 2"] * 3
    assert compose("up", "--exit-code-from", "emulator", SCENARIO="absent.toml").returncode == 2
    assert "absent.toml: no such file" in up.stdout + up.stderr
