"""Version 3 of the feedback packet, for links with subcarriers or two polarisations.

A channel is sent as plane waves. They are the estimate's paths where those will do.
"""
