"""Works out which axes of a user's array are the drops, the antennas and the transmit elements."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..model.link import Link

Axes = tuple[str, ...]
ORDER = "element iy*Mx + ix, so that x runs fastest"
BAND = "subcarriers"


class WrongShape(ValueError):
    """Matrices are not of the link's size."""


def _sizes(link: Link) -> dict[str, int]:
    sizes = {"rx": link.rx_channels, "tx": link.tx_channels, "x": link.tx[0], "y": link.tx[1]}
    return sizes | {BAND: link.subcarriers}


def _usual(link: Link) -> list[Axes]:
    band, grids = (BAND,) * bool(link.subcarriers), [("y", "x")] * (link.polarisations[0] == 1)
    return [("drops", *band, "rx", *transmit) for transmit in [("tx",), *grids]]


def _candidates(link: Link) -> Iterator[Axes]:
    # A square grid cannot show which way round it is.
    grids = [("y", "x")] + [("x", "y")] * (link.tx[0] != link.tx[1])
    for transmit in ("tx",), *grids * (link.polarisations[0] == 1):
        for matrix in ("rx", *transmit), (*transmit, "rx"):
            for drop in ((BAND, *matrix), (*matrix, BAND)) if link.subcarriers else (matrix,):
                yield from (("drops", *drop), (*drop, "drops"))


def _fit(link: Link, shape: tuple[int, ...], axes: Axes, squeeze: bool) -> Axes | None:
    """The axes that matter, if the shape has them. `drops` stands for any number of axes."""
    sizes = _sizes(link)
    if squeeze:
        shape = tuple(n for n in shape if n != 1)
        axes = tuple(axis for axis in axes if sizes.get(axis) != 1)
    at, spare = axes.index("drops"), len(shape) - len(axes) + 1
    wanted = tuple(sizes[axis] for axis in axes if axis != "drops")
    if spare < 0 or shape[:at] + shape[at + spare :] != wanted:
        return None
    return tuple(axis for axis in axes if spare or axis != "drops")


def _readings(link: Link, shape: tuple[int, ...]) -> list[Axes]:
    """Those that give different channels."""
    found: dict[Axes, Axes] = {}
    for axes in _candidates(link):
        if fitted := _fit(link, shape, axes, squeeze=True):
            meaning = tuple("tx" if a in "xy" and 1 in link.tx else a for a in fitted)
            found.setdefault(meaning, axes)
    # Without an axis for the antennas, more than one for the drops would make nearly anything fit.
    most = sum(n != 1 for n in shape) - 1 if link.rx_channels == 1 else 0
    return [axes for meaning, axes in found.items() if len(set(meaning) - {"drops"}) >= most]


def _stated(link: Link, text: str) -> Axes:
    axes = tuple(text.lower().replace(",", " ").split())
    axes = (
        ("drops",) * ("drops" not in axes)
        + axes
        + ("rx",) * ("rx" not in axes and link.rx_channels == 1)
    )
    if sorted(axes) not in map(sorted, _usual(link)):
        raise ValueError(
            f"axes must name rx and tx, or rx, y and x, and the drops, each once and in the "
            f"array's order, such as {','.join(_usual(link)[0])}; not {text!r}"
        )
    return axes


def _guess(link: Link, shape: tuple[int, ...], where: str) -> Axes | None:
    readings = _readings(link, shape)
    for axes in _usual(link):
        if _fit(link, shape, axes, squeeze=False):
            if where.lower().endswith(".mat") and (last := (*axes[1:], "drops")) in readings[1:]:
                text = (
                    f"{where} is read as {','.join(axes)}; if need be, give --axes {','.join(last)}"
                )
                warnings.warn(text, stacklevel=2)
            return axes
    if len(readings) > 1:
        choices = " or ".join(",".join(axes) for axes in readings)
        raise ValueError(
            f"{where} has shape {list(shape)}, which is ambiguous for {link}; which is it? Give "
            f"--axes, or axes=, as {choices}"
        )
    return readings[0] if readings else None


def as_drops(link: Link, array: NDArray, where: str, stated: str = "") -> NDArray:
    """[drops, ...] channels. `stated` names the array's axes, where its shape does not."""
    axes = _stated(link, stated) if stated else _guess(link, array.shape, where)
    if not axes or not array.size or not _fit(link, array.shape, axes, squeeze=True):
        raise WrongShape(
            f"{where} has shape {list(array.shape)}, but {link} needs [drops, "
            f"{str(link.channel_shape)[1:-1]}] or another order of those; change the link's tx "
            "and rx, the axes, or the channels"
        )
    sizes = _sizes(link) | {"drops": array.size // math.prod(link.channel_shape)}
    named = np.reshape(array, [sizes[axis] for axis in axes])
    order = [axes.index(axis) for axis in ("drops", BAND, "rx", "tx", "y", "x") if axis in axes]
    return named.transpose(order).reshape(-1, *link.channel_shape)
