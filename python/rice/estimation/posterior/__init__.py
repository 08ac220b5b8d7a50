"""From fitted paths to the channel, its expected error, and the paths that are reported."""
