"""From snapshots to paths: RICE, RICER and maximum likelihood."""
