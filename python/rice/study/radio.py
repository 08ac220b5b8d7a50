"""The figures of docs/accuracy.md on emulated radios: synchronisation and calibration."""

from functools import lru_cache, partial

import numpy as np

from ..air.modes import snapshot_gain
from ..air.sync import Frame, FrameSync
from ..air.transmitter import Transmitter
from ..calibration.gains import Calibration
from ..calibration.sounding import Sounding
from ..emulation.channels import random_paths
from ..emulation.drops import Truth
from ..emulation.emulator import Emulator
from ..emulation.impairments import Impairments
from ..model.link import Link
from ..model.paths import Paths, nmse_up_to_factor
from .runner import Case, Measures, estimator
from .scenes import observe

LINK = Link()


def processing_gain_db(link: Link) -> float:
    """From a sample to a snapshot, without repeats."""
    return float(10 * np.log10(snapshot_gain(link) / link.repeats))


PROCESSING_GAIN_DB = processing_gain_db(LINK)
_sounder = lru_cache(1)(partial(Transmitter, LINK, "sounding"))


def _over_the_air(
    transmitter: Transmitter, paths: Paths, emulator: Emulator, sync: FrameSync
) -> list[Frame]:
    sent = transmitter.frame(0)
    emulator.begin(Truth(LINK.channel(paths), paths), sent[0])
    return sync.push(emulator(sent).T) + sync.push(emulator(np.zeros_like(sent[:64])).T)


def _compare(
    rng: np.random.Generator, paths: Paths, frames: list[Frame], snr_db: float
) -> Measures:
    channel, estimate = LINK.channel(paths), estimator(LINK, "ml", len(paths))
    observed = {"perfect": observe(rng, LINK, channel, snr_db + PROCESSING_GAIN_DB)}
    if frames:
        observed["air"] = frames[0].snapshots, frames[0].noise_var
    rebuilt = {name: LINK.channel(estimate(*inputs).paths) for name, inputs in observed.items()}
    errors = {(name, "nmse_db"): nmse_up_to_factor(h, channel) for name, h in rebuilt.items()}
    return {**errors, ("air", "found"): len(frames) == 1}


def _sync_trial(snr_db: float, spread: int, rng: np.random.Generator, index: int) -> Measures:
    paths, offset, delay = random_paths(rng, 4), rng.uniform(-0.01, 0.01), rng.uniform(0, 32)
    faults = Impairments(offset, delay, spread, clock_ppm=rng.choice([-20.0, 20.0]), dc=1)
    emulator = Emulator(LINK, snr_db, faults, int(rng.integers(2**32)))
    frames = _over_the_air(Transmitter(LINK), paths, emulator, FrameSync(LINK))
    return _compare(rng, paths, frames, snr_db)


def _calibration_trial(snr_db: float, rng: np.random.Generator, index: int) -> Measures:
    """Calibrated from one sounding frame at 30 dB per sample."""
    faults = Impairments(offset=0.003, delay=4.3, tx_error_db=3, rx_error_db=3)
    emulator, sounding = Emulator(LINK, 30, faults, int(rng.integers(2**32))), Sounding(LINK)
    listener = FrameSync(LINK, sounding=True)
    sounding.add(*_over_the_air(_sounder(), LINK.paths(0, 0, 0), emulator, listener))
    calibration: Calibration = sounding.calibration()
    emulator.set_snr(snr_db)
    paths, transmitter = random_paths(rng, 4), Transmitter(LINK, calibration=calibration)
    frames = _over_the_air(transmitter, paths, emulator, FrameSync(LINK, calibration))
    return _compare(rng, paths, frames, snr_db)


def radio(trials: int) -> list[Case]:
    named = {f"sync, {snr} dB": partial(_sync_trial, snr, 0) for snr in (-8, -5, 0, 10, 20, 40)}
    named["sync, 20 dB, 3 samples of spread"] = partial(_sync_trial, 20, 3)
    named["calibration, 20 dB per sample"] = partial(_calibration_trial, 20)
    named["calibration, 20 dB per snapshot"] = partial(_calibration_trial, 20 - PROCESSING_GAIN_DB)
    return [Case({"case": name}, trial, trials) for name, trial in named.items()]
