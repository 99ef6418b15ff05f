"""Prints what xcg and the given extras need, without xcg itself."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [need for name in sys.argv[1:] for need in project["optional-dependencies"][name]]
print(*(need for need in project["dependencies"] + extras if not need.startswith("xcg")))
