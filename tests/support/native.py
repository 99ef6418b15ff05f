"""The native sweeps, callable from Python: each call is a tape of its own."""

import pytest

from xcg_backends import native
from xcg_backends.native.recorded_sweeps import RecordedSweeps
from xcg_backends.native.recorder import Recorder
from xcg_backends.native.sweeps import NativeSweeps
from xcg_backends.scalars.records import builder

needs_core = pytest.mark.skipif(bool(native.LOAD_ERROR), reason="the native core was not built")
WIDTHS = [] if native.LOAD_ERROR else native.core.widths()


class DirectSweeps(NativeSweeps):
    def __getattr__(self, name):
        def call(*arguments):
            recorder = Recorder()
            stage = recorder.inputs_like(0.0)
            recorded = RecordedSweeps(recorder, self.storage, self.box is not None, False)
            answer = getattr(recorded, name)(*arguments)
            program = recorder.program([recorder.finish(None, None, None, answer)], stage)
            return builder(answer)(
                iter(native.core.Machine(program).call(self.core, (None,), 0, ()))
            )

        return call
