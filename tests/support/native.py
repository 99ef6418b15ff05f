"""What the tests need to know of the native core."""

import pytest

from xcg_backends import native

needs_core = pytest.mark.skipif(bool(native.LOAD_ERROR), reason="the native core was not built")
WIDTHS = [] if native.LOAD_ERROR else native.core.widths()
