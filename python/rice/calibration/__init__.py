"""The gain of each port: measured by sounding, checked, and kept in a file."""
