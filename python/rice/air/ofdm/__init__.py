"""Version 2 of the air frame, which is OFDM. docs/formats.md specifies it."""
