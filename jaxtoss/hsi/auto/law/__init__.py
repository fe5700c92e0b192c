"""The noise law: what a sensor makes of a scene x, at pixel p and in band b.

    y = clip((1 + g) x + o + √v(x) · n,  low, high),    or else an impulse

    v(x)   = read² + gain · (x − dark) + speckle² · (x − dark)²        `noise`
    n      has variance 1, and correlation ρ_band · ρ_down · ρ_across  `correlation`
    g, o   are the gain and offset errors of the detector that took the line

`likelihood` gives the probability of one entry. Nothing here looks at data to choose a parameter.
"""
