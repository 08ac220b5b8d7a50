"""What can go wrong on the air, as `FrameSync.counts` names it, and what to tell the user."""

FAULTS = {
    "overflow": "the receiver lost samples; lower the sample rate or lighten the host",
    "retune": "the receiver was retuned",
    "restart": "the radio was restarted",
    "cut": "a frame was cut short",
    "non_finite": "a frame holds NaN or infinity",
    "no_pilots": "a preamble came without its pilots",
    "other_link": "the transmitter is set up for a different link; use one link file at both ends",
    "other_version": "the transmitter sends a later version of the frame; upgrade gr-rice",
    "other_kind": "sounding frames serve calibration only, and air frames estimation only",
    "missed": "frame numbers were skipped",
    "clipped": "the receiver clips; lower its gain",
    "mirrored": "a port is mirrored, as when I and Q are swapped; the calibration check names it",
    "unsteady": "the channel changed within a frame: a phase jump, lost samples or fast motion",
    "misaligned": "ports are out of step, or echoes late, by several samples; calibrate to correct "
    "or name the ports",
    "echo": "echoes, or ports, are later than the prefix; use a link with a longer one, and "
    "if need be a larger FFT",
    "silent": "a receive port hears nothing; check its cable and its gain",
    "uncalibrated": "the calibration is void, and so are the angles; calibrate again",
    "jammed": "strong interference comes from one direction; tune away from it, or add repeats",
    "tone": "a steady tone interferes, and was taken out; if it is strong, tune away from it",
    "burst": "bursts of interference hit the pilots, and were left out as far as could be",
}
# On a wideband link strong echoes can look like these, so their advice adds this.
LIKE_AN_ECHO = ("misaligned", "mirrored", "other_link")
OR_AN_ECHO = ". If it comes and goes, it may be the channel's echoes instead"
DROPS = ("cut", "non_finite", "no_pilots", "missed")  # The faults that count lost frames.
