"""What a fit pays, in nats, for each thing that it assumes."""

from typing import NamedTuple

# A path pays this beyond what the laws of probability charge for it.
PATH_PRICE = 1.5
# Free Doppler shifts beside free phases would wreck a still channel, so the first path that moves
# pays most.
FIRST_DOPPLER_PRICE, DOPPLER_PRICE = 6.0, 2.0


class Prices(NamedTuple):
    """Those that the kernels read too."""

    remainder: float = 1.5
    # A stated noise variance is believed as if it were measured on this many values, or at the
    # price of disbelief is taken for far too low.
    noise_weight: float = 32.0
    disbelief: float = 12.0
    # Noise is held above this share of the mean power, so that rounding errors are no paths.
    noise_floor: float = 1e-10


PRICES = Prices()


def price_of_moving(count: int) -> float:
    return FIRST_DOPPLER_PRICE + (count - 1) * DOPPLER_PRICE if count > 0 else 0.0
