"""From a channel to a few bytes and back, and from those to beams."""
