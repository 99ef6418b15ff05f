import sys

from xcg_benchmarks.cli import main

sys.exit(main())
