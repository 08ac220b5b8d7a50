"""One fit over several looks at a channel, which share its paths and differ in their pilots.

Frames, subcarriers and pairs of polarisations are all looks. Take the frame that is t frames from
the newest, its subcarrier at offset f, whose pilots are S, and its layer p:

    Y exp(-j (phi_t + theta_t f)) =
        (sum_k gain_p,k exp(j (nu_k t - tau_k f)) a_r,k a_t,k^H + R) S + N

nu_k is a path's Doppler shift and tau_k its delay. Each frame has an unknown phase phi_t and timing
theta_t. R is a Gaussian remainder that stands still.
"""
