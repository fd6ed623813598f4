"""Set up .venv, and then run a short study, run the tests or build the manual. It needs nothing but Python.

python3 scripts/quickstart.py study [KEY=VALUE ...]
python3 scripts/quickstart.py test [PYTEST OPTIONS]
python3 scripts/quickstart.py docs       (builds the site in docs/_build/html)
python3 scripts/quickstart.py install    (installs what the tests need, and runs nothing)
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PYTHON = Path(".venv", "Scripts", "python.exe") if os.name == "nt" else Path(".venv", "bin", "python")
STUDY = ["-m", "simstudy", "scenario=setting1_40pct"]
SPHINX = ["-m", "sphinx", "--fail-on-warning", "--fresh-env", "docs", "docs/_build/html"]
OLDEST = (3, 11)


def install(requirement: str) -> None:
    """Install into .venv, unless this pyproject.toml has been installed there already."""
    digest = hashlib.sha256(Path("pyproject.toml").read_bytes() + requirement.encode() + bytes(ROOT))
    stamp = Path(".venv", f"installed-{digest.hexdigest()[:12]}")
    if stamp.exists() and PYTHON.exists():
        return
    print("Installing into .venv. This happens once.", flush=True)
    if subprocess.call([sys.executable, "-m", "venv", ".venv"]):
        sys.exit("Could not create .venv. On Debian or Ubuntu, install python3-venv.")
    if subprocess.call([str(PYTHON), "-m", "pip", "install", "--quiet", "--editable", requirement]):
        sys.exit("The installation failed; pip's message is above.")
    stamp.touch()


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in ("study", "test", "docs", "install"):
        sys.exit(__doc__)
    if sys.version_info[:2] < OLDEST:
        sys.exit(f"simstudy needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    os.chdir(ROOT)
    if arguments[0] == "install":
        install(".[dev]")
        return 0
    if arguments[0] == "test":
        install(".[dev]")
        return subprocess.call([str(PYTHON), "-m", "pytest", "--numprocesses", "2", *arguments[1:]])
    if arguments[0] == "docs":
        install(".[docs]")
        return subprocess.call([str(PYTHON), *SPHINX, *arguments[1:]])
    install(".")
    code = subprocess.call([str(PYTHON), *STUDY, "replicates=200", *arguments[1:]])
    if code == 0:
        print(f"\nThat was a short study. For the paper's 2000 replicates:\n    {PYTHON} {' '.join(STUDY)}")
    return code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
