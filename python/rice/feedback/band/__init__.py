"""Version 3 of the feedback packet, for all links but the paper's plain one.

A channel is sent as plane waves. They are the estimate's paths where those will do.
"""
