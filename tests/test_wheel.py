"""The wheel that is built from the sdist holds all that a run needs, away from the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.sdist import SdistBuilder
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]
LIBRARY = "torch_adadmm/linalg/kernels/libkernels.so"
HAS_COMPILER = shutil.which("cc") is not None
TRAIN = """
import sys
from importlib.metadata import entry_points
from torch_adadmm.linalg import kernels
commands = {each.name: each.load() for each in entry_points(group="console_scripts") if "adadmm" in each.name}
assert commands["adadmm"](["data.path=line.csv", "workers=2", "transport=threads", "output_dir=run"]) == 0
assert commands["adadmm-predict"](["run", "line.csv"]) == 0
print(kernels.LIBRARY is not None, kernels.__file__)
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdist")
    (sdist,) = SdistBuilder(str(ROOT)).build(directory=str(folder))
    with tarfile.open(sdist) as archive:
        archive.extractall(folder, filter="data")
    return Path(sdist.removesuffix(".tar.gz"))


def build_wheel(source, folder):
    (wheel,) = WheelBuilder(str(source)).build(directory=str(folder), versions=["standard"])
    return zipfile.ZipFile(wheel)


def test_the_sdist_holds_no_junk(source):
    files = [path.relative_to(source) for path in source.rglob("*")]
    assert [path for path in files if path.name.startswith((".", "__pycache__"))] == [Path(".gitignore")]
    assert not [path for path in files if path.suffix in (".so", ".pyc", ".log") or path.parts[0] == "outputs"]


def test_the_wheel_trains_outside_the_checkout(source, tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.delenv("ADADMM_KERNELS", raising=False)
    site = tmp_path / "site"
    with build_wheel(source, tmp_path) as wheel:
        wheel.extractall(site)
    (tmp_path / "line.csv").write_text("x,y\n1,2\n2,4\n3,6\n4,8\n")
    # With -S no .pth file is read, so the editable install does not lead back to the checkout.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), sysconfig.get_path("purelib")])}
    ended = subprocess.run(
        [sys.executable, "-S", "-c", TRAIN], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=180
    )
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout.startswith("converged")
    assert ended.stdout.splitlines()[-1] == f"{HAS_COMPILER} {site}/torch_adadmm/linalg/kernels/__init__.py"


def test_without_a_compiler_the_wheel_is_pure(source, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "false")
    with build_wheel(source, tmp_path) as wheel:
        assert wheel.filename.endswith("-py3-none-any.whl")
        assert LIBRARY not in wheel.namelist()
        assert {"torch_adadmm/conf/config.yaml", "torch_adadmm/py.typed"} <= set(wheel.namelist())
