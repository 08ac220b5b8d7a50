"""Version 4 of the feedback packet, for channels that are not plane waves.

A channel is sent as taps. Each has a delay, a free gain for each receive port, and a transmit beam
that is given port by port. An uncalibrated array needs few such beams, since the first one holds
its port gains: steered elsewhere, it serves the other paths too.
"""
