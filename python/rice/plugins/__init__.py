"""Runs a user's own estimator and codec in place of ours, and keeps their faults from spreading."""
