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
_SYNONYMS = {"symbols": "time", "snapshots": "time"}
_SIONNA = "drops,drops,rx,drops,tx,time,subcarriers"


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


def _named(link: Link, array: NDArray, text: str, where: str) -> NDArray:
    """[drops, ...] channels from axes that may have several `drops`, and one of `time`."""
    names = [_SYNONYMS.get(name, name) for name in text.lower().replace(",", " ").split()]
    sizes, order = _sizes(link), ["drops", BAND, "rx", "tx", "y", "x"]
    own = [name for name in names if name not in ("drops", "time")]
    own += ["rx"] * ("rx" not in own and link.rx_channels == 1)
    if sorted(["drops", *own]) not in map(sorted, _usual(link)):
        raise ValueError(
            f"axes must name rx and tx, or rx, y and x, and any drops and time, in the array's "
            f"order, such as {','.join(_usual(link)[0])}; not {text!r}. Taps need their delays, as "
            "docs/formats.md describes"
        )
    if len(names) != array.ndim:
        array = array.squeeze()
        names = [name for name in names if sizes.get(name) != 1]
        names = ["drops"] * ("drops" not in names) + names
    # The first `drops` stands for as many axes as are left over, or for none.
    spare = array.ndim - len(names)
    for _ in range(min(-spare, names.count("drops"))):
        names.remove("drops")
    if spare > 0:
        names[names.index("drops") : names.index("drops")] = ["drops"] * spare
    if len(names) != array.ndim or any(
        sizes.get(name, n) != n for name, n in zip(names, array.shape)
    ):
        raise _misfit(link, array, where)
    array = array[tuple(0 if name == "time" else slice(None) for name in names)]
    names = [name for name in names if name != "time"]
    ranks = sorted(range(len(names)), key=lambda axis: order.index(names[axis]))
    return array.transpose(ranks).reshape(-1, *link.channel_shape)


def _misfit(link: Link, array: NDArray, where: str) -> WrongShape:
    return WrongShape(
        f"{where} has shape {list(array.shape)}, but {link} needs [drops, "
        f"{str(link.channel_shape)[1:-1]}] or another order of those; change the link's tx "
        "and rx, the axes, or the channels"
    )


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
    if not array.size:
        raise _misfit(link, array, where)
    if stated:
        return _named(link, array, stated, where)
    if array.ndim == 7 and array.shape[2::2] == (
        link.rx_channels,
        link.tx_channels,
        link.subcarriers,
    ):
        if array.shape[5] > 1:
            text = f"{where} is read as Sionna's {_SIONNA}; "
            text += f"only the first of its {array.shape[5]} symbols is used"
            warnings.warn(text, stacklevel=2)
        return _named(link, array, _SIONNA, where)
    axes = _guess(link, array.shape, where)
    if not axes or not _fit(link, array.shape, axes, squeeze=True):
        raise _misfit(link, array, where)
    own = sum(_sizes(link)[axis] > 1 for axis in axes if axis != "drops")
    if sum(n > 1 for n in array.shape) > own + 1:
        warnings.warn(
            f"{where} has shape {list(array.shape)}, and several axes are taken for drops. "
            "If one is of subcarriers, give --subcarriers. If one is of time, name it in --axes. "
            "If one is of taps, save their delays too",
            stacklevel=2,
        )
    sizes = _sizes(link) | {"drops": array.size // math.prod(link.channel_shape)}
    named = np.reshape(array, [sizes[axis] for axis in axes])
    order = [axes.index(axis) for axis in ("drops", BAND, "rx", "tx", "y", "x") if axis in axes]
    return named.transpose(order).reshape(-1, *link.channel_shape)
