"""OpenBLAS 0.3.21 reads past the end of a strided complex vector, so it must never be given one."""

import os
import shutil
import subprocess
import sys

import pytest

WORK = """
import numpy as np
np.eye(2, dtype=complex)[:, 1] @ np.ones(2, complex)  # The watch must report this line.

from types import SimpleNamespace
import truth, wide
from gnuradio import rice
from gnuradio.rice.air.sync import FrameSync
from gnuradio.rice.air.transmitter import Transmitter
from gnuradio.rice.feedback.precoding import beam_match
from gnuradio.rice.study import codebooks

rng = np.random.default_rng(0)
for rx, subcarriers, pair in (1, 0, (1, 1)), (2, 0, (1, 1)), (2, 24, (1, 1)), (1, 24, (2, 2)):
    link = rice.Link((4, 2), rx, subcarriers=subcarriers, polarisations=pair)
    paths = wide.scene(rng, link, min(link.max_paths, 3))
    sent = Transmitter(link).frame(0)
    heard = wide.over_the_air(rng, link, paths, sent, 20, dc=1) if subcarriers else None
    if subcarriers:
        heard[-1] = np.roll(heard[-1], 3) + np.exp(0.7j * np.arange(heard.shape[1]))
        FrameSync(link).push(heard)
    for gains in 1, truth.port_errors(rng, link.tx_channels):
        h = wide.channel(link, paths) * gains
        estimate = SimpleNamespace(paths=paths, channel=h, expected_nmse_db=-40, trusted=False)
        for size in 12, 60:
            codec = rice.FeedbackCodec(link, size, backend="numpy")
            codec.encode(paths)
            beam_match(codec.decode(codec.encode(estimate)).channel, h)
    codebooks.best_type_two(link, codebooks.subband_beams(h), 200)
    sizes = {"subcarriers": subcarriers // 3, "polarisations": pair}
    for backend, hopping in ("numpy", True), ("auto", True), ("auto", False):
        link = rice.Link((6, 2), rx, hopping=hopping, **sizes)
        h = wide.channel(link, wide.scene(rng, link, 2))
        tracker = rice.Tracker(link, backend=backend)
        for number, gains in enumerate([1, 1, 1, *[truth.port_errors(rng, link.tx_channels)] * 3]):
            y, noise_var = wide.observe(rng, link, h * gains, 20, number * hopping)
            tracker(y, number, noise_var).std_error
        if not hopping:
            rice.Estimator(link, "ricer", 1, "numpy")(y).trusted
"""


def test_no_strided_complex_vector_reaches_blas(root, tmp_path):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    watch, log = tmp_path / "watch.so", tmp_path / "log"
    source = root / "tests/strided_blas.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", watch, source, "-ldl"], check=True)
    more = {"LD_PRELOAD": str(watch), "STRIDED_LOG": str(log), "PYTHONPATH": str(root / "tests")}
    subprocess.run([sys.executable, "-c", WORK], env=os.environ | more, check=True)
    if not log.exists():
        pytest.skip("this NumPy does not use the system's BLAS")
    assert set(log.read_text().split()) == {"<string>:3"}
