"""An estimator of your own: a few cells of a grid of departures, by matching pursuit."""

import numpy as np
from gnuradio import rice

BEAMS, CELLS = 6, 4  # That are kept, and in a beamwidth.


def beam_search(link: rice.Link, y: np.ndarray, noise_var: float, frame: int) -> np.ndarray:
    """For a narrowband link with one transmit polarisation."""
    along_x, along_y = (np.fft.fft(np.eye(CELLS * size))[:, :size] for size in link.tx)
    grid = np.kron(along_y, along_x)  # [cells, elements]
    heard = grid @ link.pilot_matrix(frame)  # What the pilots make of each cell.
    chosen, left = [], y
    for _ in range(min(BEAMS, link.pilot_rank // 2)):
        scores = np.linalg.norm(left @ heard.conj().T, axis=0) / np.linalg.norm(heard, axis=1)
        chosen.append(scores.argmax())
        gains = y @ np.linalg.pinv(heard[chosen])
        left = y - gains @ heard[chosen]
    return gains @ grid[chosen]
