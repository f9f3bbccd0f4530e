"""Install the last commit from a wheel and from a git URL, and run the README and the tutorials outside the checkout.

Each installation has a virtual environment of its own, which borrows this one's dependencies. The two must hold the
same files byte for byte, so the pages are run only once. That takes about three minutes on one core.
"""

import argparse
import hashlib
import os
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
TESTS = ("tests/test_manual.py::test_every_block_runs", "tests/workflows/test_training.py::test_demo_in_miniature")
"""The second stands for `make demo`."""


def run(*words: str | Path, folder: Path) -> None:
    """Run a program in a folder, with nothing in its environment that could lead back to the checkout."""
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "CLOAF_BODY")}
    subprocess.run(words, cwd=folder, env=environment | {"CLOAF_CONSOLE_BLOCKS": "1"}, check=True)


def site_packages(environment: Path) -> Path:
    """Return the folder that a virtual environment installs packages into."""
    return Path(sysconfig.get_path("purelib", scheme="venv", vars={"base": environment}))


def install(source: str | Path, environment: Path) -> None:
    """Install cloaf alone into a new virtual environment, and see that its command starts."""
    venv.create(environment, symlinks=True)
    # Python does not read the .pth files of a folder that it finds this way, so an editable cloaf there stays hidden.
    (site_packages(environment) / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    flags = ("--quiet", "--no-deps", "--no-build-isolation", "--ignore-installed")
    run(environment / "bin/python", "-m", "pip", "install", *flags, source, folder=environment)
    run(environment / "bin/cloaf", "--version", folder=environment)


def installed_files(environment: Path) -> set[tuple[str, str]]:
    """Return the name and the hash of each file of the installed package."""
    package = site_packages(environment) / "cloaf"
    files = [path for path in package.rglob("*") if path.is_file() and path.suffix != ".pyc"]
    return {(path.relative_to(package).as_posix(), hashlib.sha256(path.read_bytes()).hexdigest()) for path in files}


def check(folder: Path, pytest_words: list[str]) -> None:
    """Build, install and test in an empty folder."""
    clone = folder / "clone"
    run("git", "clone", "--quiet", ROOT, clone, folder=folder)
    # The wheel is built from the source distribution, which shows that one to be whole too.
    run(sys.executable, "-m", "build", "--quiet", "--no-isolation", "--outdir", "dist", clone, folder=folder)
    install(next(folder.glob("dist/*.whl")), folder / "from_wheel")
    install(f"git+{clone.as_uri()}", folder / "from_git")
    differing = {name for name, _ in installed_files(folder / "from_wheel") ^ installed_files(folder / "from_git")}
    if differing:
        sys.exit(f"the two installations differ in {', '.join(sorted(differing))}")

    pages = folder / "pages"
    pages.mkdir()
    for name in ("README.md", "docs", "tests"):
        shutil.move(clone / name, pages)
    shutil.rmtree(clone)
    python = folder / "from_wheel/bin/python"
    run(python, "-m", "pytest", "-q", "--import-mode=importlib", *TESTS, *pytest_words, folder=pages)


def main() -> None:
    """Run the check. Unknown arguments go to pytest, as in `-k README`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="work in this new folder, and leave it there")
    args, pytest_words = parser.parse_known_args()
    if args.keep:
        args.keep.mkdir(parents=True)
        check(args.keep.resolve(), pytest_words)
        return
    with TemporaryDirectory() as folder:
        check(Path(folder), pytest_words)


if __name__ == "__main__":
    main()
