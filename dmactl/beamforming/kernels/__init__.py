"""The loops that numba compiles. Here a "strip" is all the elements on one feed.

    q   an element's weight            a   its link to each user: channel · guide / noise amplitude
    g   a strip's gains, Σ a·q         z   its cost for a unit precoder
    δ   the SINR targets               λ   the uplink powers, whose sum is the least total cost
    A   the Gram matrix, Σ g gᴴ/z      B   (diag(1/λ) + A)⁻¹
    M   the downlink beams' powers, as a diagonal matrix

`duality` solves the paper's eq. 15 (arXiv:2505.08356) by uplink-downlink duality. The search in
`sweep`, `descent` and `one_user` is not in the paper; each module opens with its derivation, and
docs/methods.md gives the outline.
"""
