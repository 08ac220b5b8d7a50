"""Paths as columns, and as lines of text in physical angles."""

import cmath
import math

from numpy.typing import NDArray

from .link import Link
from .paths import Paths

_HEADING = " arrival°  depart x°  depart y°  gain dB  phase°"


def heading(link: Link) -> str:
    return _HEADING + "   delay" * bool(link.subcarriers)


def path_lines(link: Link, paths: Paths) -> list[str]:
    """One line per path. `n/a` is an angle that the arrays cannot observe.

    With two polarisations, the gain is that of all pairs together, and the phase the first pair's.
    """
    lines, first = [], link.gains(paths)[:, 0, 0]
    for angles, size, gain, delay in zip(link.angles(paths), paths.magnitude, first, paths.delay):
        directions = angles.arrival, angles.departure_x, angles.departure_y
        cells = ("n/a" if degrees is None else f"{degrees:+.2f}" for degrees in directions)
        level, phase = 20 * math.log10(size + 1e-300), math.degrees(cmath.phase(gain))
        line = "{:>9}{:>11}{:>11}".format(*cells) + f"{level:9.1f}{phase:+8.0f}"
        line += f"{delay:8.2f}" * bool(link.subcarriers)
        lines.append(line + "  (outside the visible region)" * (not angles.visible))
    return lines


def path_columns(link: Link, paths: Paths) -> dict[str, NDArray]:
    """The arrays that messages and files hold of paths."""
    columns = dict(zip(("omega_r", "omega_x", "omega_y"), paths.omegas))
    columns["gain"] = link.gains(paths) if link.layers > 1 else paths.gain
    return columns | ({"delay": paths.delay} if link.subcarriers else {})
