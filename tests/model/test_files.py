"""Link and calibration files, as people save them."""

import numpy as np
import pytest
from gnuradio import rice

LINK = rice.Link((3, 2), 2, (6, 4), (0.5, 0.6), 0.4, None, 2, 512, (1, 0, 2, 3, 5, 4), (1, 0))
SAVED = {
    "as written": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "capitals": lambda text: text.upper().encode(),
    "code page": lambda text: ("# Müller's 30° mast\n\n" + text).encode("cp1252"),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_golden_files_load_however_they_were_saved(golden, tmp_path, save):
    for name in "link_v1.txt", "calibration_v1.txt":
        (tmp_path / name).write_bytes(save((golden / name).read_text()))
    assert rice.Link.load(tmp_path / "link_v1.txt") == LINK
    calibration = rice.Calibration.load(tmp_path / "calibration_v1.txt").fitted_to(LINK)
    assert np.allclose(calibration.tx_gain, [1, 2j, -1, 0.5, -1j, 1], atol=1e-4)
    assert np.allclose(calibration.rx_gain, [1, -2], atol=1e-4)
    assert (calibration.frequency, calibration.time) == (2.45e9, "2026-12-20T12:00:00Z")


def test_own_symbols_survive_a_file_and_change_the_fingerprint(tmp_path, rng):
    link = rice.Link((4, 3), symbols=[np.exp(6j * rng.random(size)) for size in (4, 3)])
    link.save(tmp_path / "link")
    assert rice.Link.load(tmp_path / "link") == link
    assert link.fingerprint != rice.Link((4, 3)).fingerprint == rice.Link((4, 3), 2).fingerprint


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("link", "pilots", "pilost", "line 4: unknown key 'pilost'; did you mean 'pilots'"),
        ("link", "version = 1", "version = 99", "Upgrade"),
        ("link", "rx_spacing = 0.4", "rx_spacing = 0,4", "ambiguous"),
        ("link", "rx = 2", "rx = __import__('os')", "whole numbers"),
        ("link", "gr-rice link", "gr-rice calibration", "a link file is needed"),
        ("calibration", "frequency", "freqency", "did you mean 'frequency'"),
        ("calibration", "rx_phase_deg = 0.0000", "rx_phase_deg =", "one value per port"),
        ("calibration", "tx = 3x2", "tx = 2x2", "6 tx gains"),
    ],
)
def test_mistakes_are_named(golden, tmp_path, name, old, new, words):
    (tmp_path / name).write_text((golden / f"{name}_v1.txt").read_text().replace(old, new))
    with pytest.raises(ValueError, match=words):
        getattr(rice, name.title()).load(tmp_path / name)


def test_calibration_for_another_array_is_refused_and_another_frequency_warned_of(golden):
    with pytest.warns(UserWarning, match="2450 MHz but is used at 915 MHz"):
        calibration = rice.Calibration.load(golden / "calibration_v1.txt", 915e6)
    for other, words in (rice.Link((2, 3), 2), "3x2 transmit"), (rice.Link((3, 2), 2), "port map"):
        with pytest.raises(ValueError, match=words):
            calibration.fitted_to(other)


def test_saving_neither_overwrites_unasked_nor_leaves_half_a_file(tmp_path, monkeypatch):
    path = tmp_path / "link"
    LINK.save(path)
    with pytest.raises(ValueError, match="exists"):
        rice.Link().save(path)

    def disk_full(_):
        raise OSError("no space left")

    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError):
        rice.Link().save(path, overwrite=True)
    assert rice.Link.load(path) == LINK and list(tmp_path.iterdir()) == [path]


def test_the_golden_calibration_with_delays_and_coupling(golden, tmp_path):
    made = rice.Calibration.load(golden / "calibration_v2.txt")
    assert list(made.tx_delay) == [0, 2.5] and list(made.rx_delay) == [-0.25, 8]
    assert made.tx_coupling[0, 1] == 0.1 - 0.05j and made.rx_coupling is None
    made.save(tmp_path / "again")
    assert (tmp_path / "again").read_text() == (golden / "calibration_v2.txt").read_text()
    rice.Calibration(rx_gain=made.rx_gain).save(tmp_path / "plain")
    assert "version = 1" in (tmp_path / "plain").read_text()
    for wrong in {"rx_delay": [0]}, {"tx_delay": [0, 11]}, {"rx_coupling": [1, 1, 1, 1]}:
        with pytest.raises(ValueError, match=next(iter(wrong))):
            rice.Calibration(made.tx_gain, made.rx_gain, (2, 1), **wrong)
