"""Users' bytes in the payload: their packets, code and modulation, and who is served when."""
