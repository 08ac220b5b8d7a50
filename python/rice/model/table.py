"""Paths as lines of text, in physical angles."""

import cmath
import math

from .link import Link
from .paths import Paths

HEADING = " arrival°  depart x°  depart y°  gain dB  phase°"


def path_lines(link: Link, paths: Paths) -> list[str]:
    """One line per path, under HEADING. `n/a` is an angle that the arrays cannot observe."""
    lines = []
    for angles, gain in zip(link.angles(paths), map(complex, paths.gain)):
        directions = angles.arrival, angles.departure_x, angles.departure_y
        cells = ("n/a" if degrees is None else f"{degrees:+.2f}" for degrees in directions)
        level, phase = 20 * math.log10(abs(gain) + 1e-300), math.degrees(cmath.phase(gain))
        note = "" if angles.visible else "  (outside the visible region)"
        lines.append("{:>9}{:>11}{:>11}".format(*cells) + f"{level:9.1f}{phase:+8.0f}{note}")
    return lines
