import numpy as np
import pmt
import pytest
import truth
from gnuradio import rice
from gnuradio.rice.blocks.messages import read_forecast
from gnuradio.rice.emulation.drops import EXAMPLE_FILE
from gnuradio.rice.feedback.precoding import Beamformer, beams, gain_db

LINK = rice.Link()


def test_each_method_does_what_its_name_says(rng):
    h = truth.noise(rng, (3, 12))
    forced = h @ beams(h, "zf", 3)
    assert np.allclose(forced, forced[0, 0] * np.eye(3))
    assert np.allclose(beams(h, "zf", 3, 1e6), beams(h, "mrt", 3), atol=1e-5)
    assert abs(h[0] @ beams(h, "mrt", 1)) == pytest.approx(np.linalg.norm(h[0]))
    powers = np.sum(abs(h @ beams(h, "eigen", 2)) ** 2, 0)
    assert np.allclose(2 * powers, np.linalg.eigvalsh(h @ h.conj().T)[:0:-1])
    single = truth.channel(LINK, truth.scene(rng, 1))
    assert gain_db(single, beams(single, "eigen", 1)) == pytest.approx(20)


def test_24_bytes_steer_within_a_third_of_a_db_on_munich(rng):
    estimator, codec, losses = rice.Estimator(LINK), rice.FeedbackCodec(LINK), []
    for h in np.load(EXAMPLE_FILE)["H"]:
        paths = codec.decode(codec.encode(estimator(*truth.observe(rng, LINK, h, 20)).paths)).paths
        steered = np.linalg.norm(h @ beams(LINK.channel(paths), "eigen", 1))
        losses.append(2 * truth.db(np.linalg.norm(h, 2) / steered))
    assert np.mean(losses) < 0.3


def feed(former, **fields):
    sequence, predict, expected_db = read_forecast(LINK, pmt.to_pmt(fields))
    former.update(predict, sequence, expected_db)


@pytest.mark.parametrize(("expected_db", "state"), [(-0.5, "steered"), (0, "untrusted")])
def test_a_stated_error_decides_whatever_the_trust_in_the_paths(expected_db, state, rng):
    for trusted in True, False:
        former, h = Beamformer(LINK), truth.noise(rng, (4, 100))
        feed(former, channel=h.ravel(), expected_nmse_db=float(expected_db), trusted=trusted)
        assert former.next_frame().state == state


@pytest.mark.parametrize(("fallback", "late_gain"), [("wide", None), ("hold", 20), ("mute", -100)])
def test_falls_back_when_feedback_is_missing_untrusted_or_old(fallback, late_gain, rng):
    former, paths = Beamformer(LINK, max_age=2, fallback=fallback), truth.scene(rng, 1)
    frames = [former.next_frame()]
    feed(former, channel=truth.channel(LINK, paths).ravel(), trusted=False)
    frames.append(former.next_frame())
    feed(former, channel=truth.channel(LINK, paths).ravel(), trusted=True)
    frames += [former.next_frame() for _ in range(3)]
    assert [f.state for f in frames] == ["missing", "untrusted", "steered", "steered", "old"]
    gains = [gain_db(truth.channel(LINK, paths), f.weights) for f in frames]
    assert gains[0] == gains[1] < 10
    assert gains[2:] == pytest.approx([20, 20, late_gain or gains[0]])
