"""With this folder on PYTHONPATH, a new process starts with the stand-in in place."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[4]))

from tests.support import cuda_stand_in

cuda_stand_in.install()
