"""One fit over several looks at a channel, which share its paths and differ in their pilots.

Look l is taken t_l frames from the newest, with the pilots S_l and an unknown phase phi_l:

    Y_l exp(-j phi_l) = (sum_k gain_k exp(j nu_k t_l) a_r,k a_t,k^H + R) S_l + N_l

nu_k is a path's Doppler shift, and R a Gaussian remainder that stands still.
"""
