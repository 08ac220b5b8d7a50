"""The paper's methods: a factorisation of the frame, and RICE and RICER on its factors."""
