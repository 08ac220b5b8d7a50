"""From paths to a few bytes and back, and from those to beams."""
