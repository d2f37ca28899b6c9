"""Threads, forks, pickles and the interpreter's exit."""

import pickle
import shutil
import sys
import threading

import numpy as np
import pytest

from otfs_runtime import Detector, Link, OtfsError, Receiver
from support import FIXTURES, assert_same, detect, run

STREAM = """
import os, sys, threading, time
from otfs_runtime import *
import numpy as np
samples = Transmitter().transmit(np.random.default_rng(0).integers(0, 2, (6, 3008)))
frames = Link().simulate(4)
"""


def test_a_second_feeding_thread_is_refused():
    receiver, refusals = Receiver(), []

    def intrude():
        for call in (lambda: receiver.feed(np.zeros(9, complex)), receiver.flush):
            with pytest.raises(OtfsError, match="another thread") as caught:
                call()
            refusals.append(caught)

    def take(*_):
        thread = threading.Thread(target=intrude)
        thread.start()
        thread.join()
        return []

    receiver._stream.take = take
    receiver.feed(np.zeros(9, complex))
    assert len(refusals) == 2
    assert receiver.flush() == []


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not fork")
def test_a_forked_child_is_told_to_make_its_own_receiver():
    code = """
receiver = Receiver(threads=2)
receiver.feed(samples)
if child := os.fork():
    sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
import signal; signal.alarm(60)
try:
    receiver.feed(samples)
except OtfsError as error:
    print(error, len(list(Receiver(threads=2).receive(samples))))
"""
    assert "after a fork 6" in run(sys.executable, "-c", STREAM + code)


@pytest.mark.parametrize(
    "work",
    ["detector.detect(frames.y, frames.channel, frames.noise_var)", "receiver.feed(samples)"],
)
@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_a_daemon_thread_may_be_at_work_at_exit(work, backend):
    code = f"""
detector = Detector.load(backend={backend!r})
receiver = Receiver(detector=detector)
def loop():
    while True:
        {work}
threading.Thread(target=loop, daemon=True).start()
time.sleep(0.2)
print("done")
"""
    assert run(sys.executable, "-c", STREAM + code).strip() == "done"


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_a_pickled_detector_needs_no_file(tmp_path, backend):
    path = shutil.copy(FIXTURES / "v1.onnx", tmp_path / "model.onnx")
    detector = Detector.load(path, backend, effort="fixed")
    path.unlink()
    copy, spec = pickle.loads(pickle.dumps(detector)), detector.spec
    assert (copy.spec, copy.backend, copy.effort) == (spec, backend, "fixed")
    frames = Link(delay_bins=spec.delay_bins, doppler_bins=spec.doppler_bins).simulate(2)
    assert_same(detect(copy, frames), detect(detector, frames))
