"""Maximum likelihood over a window of looks, on every kind of link.

On the subcarrier at offset f of the frame at time t, the pilots S(t, f) give

    Y = exp(j (phi_t + theta_t f)) sum_k exp(j (nu_k t - tau_k f)) (g_k ⊗ a_r) (a_y ⊗ a_x)^H S + N,

where g_k holds a path's gain in each layer, and phi and theta are a frame's own phase and timing.
"""
