"""Version 2 of the air frame, which is OFDM. docs/frames.md specifies it."""
