"""Each kind of install is whole, and the README's example runs outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from test_docs import ROOT, examples

import qutip_tdoct as tdoct

pytestmark = pytest.mark.install
CHECK = "\nassert result.J1 > 0.9995\nprint(tdoct.__file__)"


def run(*command, **keywords):
    done = subprocess.run(command, text=True, capture_output=True, check=False, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def interpreter(version):
    """Find a Python on the path or among pyenv's."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for path in (*pyenv.glob(f"versions/{version}.*/bin/python"), shutil.which(f"python{version}")):
        if path and subprocess.run([path, "-V"], capture_output=True, check=False).returncode == 0:
            return path
    pytest.skip(f"needs Python {version}")


def source(kind):
    """Return what pip is given. It comes from a copy, so that the checkout stays clean."""
    shutil.copytree(
        ROOT / "qutip_tdoct", "copy/qutip_tdoct", ignore=shutil.ignore_patterns("__py*")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "copy")
    if kind == "git":
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "copy"]):
            run("git", *identity, *command, cwd="copy")
        return f"git+{Path('copy').resolve().as_uri()}"
    run(sys.executable, "-m", "build", f"--{kind}", "--outdir", "dist", "copy")
    return next(Path("dist").iterdir())


def test_the_readme_example_runs_in_a_new_environment_with_warnings_as_errors():
    run(interpreter("3.13"), "-m", "venv", "env")
    python = Path("env/bin/python").absolute()
    run(python, "-m", "pip", "install", "--no-compile", source("wheel"))
    code = examples(ROOT / "README.md")[0] + CHECK
    environment = {**os.environ, "MPLBACKEND": "Agg", "PYTHONPATH": ""}
    assert "site-packages" in run(python, "-W", "error", "-c", code, env=environment)


@pytest.mark.parametrize("kind", ["sdist", "git"])
def test_other_sources_install_the_whole_package(kind):
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", "site", source(kind))
    ours, installed = (
        {file.relative_to(root): file.read_bytes() for file in root.glob("qutip_tdoct/**/*.py")}
        for root in (ROOT, Path("site"))
    )
    assert installed == ours and Path("site/qutip_tdoct/py.typed").exists()


@pytest.mark.skipif(os.name != "posix", reason="blocks folders in a POSIX way")
def test_it_runs_where_no_cache_can_be_written():
    """A file in the place of each cache folder blocks even root."""
    shutil.copytree(
        Path(tdoct.__file__).parent, "qutip_tdoct", ignore=shutil.ignore_patterns("__py*")
    )
    for package in Path("qutip_tdoct").rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    Path("blocked").touch()
    environment = {**os.environ, "XDG_CACHE_HOME": "blocked/cache", "MPLBACKEND": "Agg"}
    environment.update(NUMBA_CACHE_DIR="", MPLCONFIGDIR="matplotlib")
    output = run(sys.executable, "-c", examples(ROOT / "README.md")[0] + CHECK, env=environment)
    assert output.startswith(str(Path.cwd())) and not list(Path().rglob("*.nbc"))
