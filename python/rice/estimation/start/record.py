"""The row of numbers that either back end writes for a narrowband frame."""

from numpy.typing import NDArray

from ...model.paths import Paths, paths_of

# A record is these fields, then `capacity` values for each of three phase steps and their three
# standard errors, then `capacity` complex gains. include/gnuradio/rice/estimator.h mirrors this.
COUNT, TWINNED, RESIDUAL, SNR, NOISE_VAR, RIVAL_ERROR, FIELDS = range(7)
PATH_FIELDS = 8


def path_fields(records: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Views of the phase steps and errors, [..., 3, capacity], and the gains, [..., capacity]."""
    capacity = (records.shape[-1] - FIELDS) // PATH_FIELDS
    angles = records[..., FIELDS : -2 * capacity].reshape(*records.shape[:-1], 6, capacity)
    return angles[..., :3, :], angles[..., 3:, :], records[..., -2 * capacity :].view(complex)


def paths_in(record: NDArray) -> Paths:
    omegas, _, gain = path_fields(record)
    count = int(record[COUNT])
    return paths_of(omegas[:, :count], gain[:count])
