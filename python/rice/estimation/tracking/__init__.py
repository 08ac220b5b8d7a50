"""How the tracker tests its fit: on each new frame, and on the newer half of its window."""
