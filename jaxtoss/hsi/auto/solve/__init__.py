"""The TOSS solve, on a cube whose noise is white in the bands.

white = A ×₃ U + R + noise,    R ⊥ U

`subspace`     U: found above the noise's edge, and refitted to A
`split`        U at the rank that was found, and the noisy images
`weighting`    the noise of A's images, which varies with the signal and is shared by pixels
`patches`      the prior of A: groups of similar patches have low rank, in a local subspace
`rare`         the prior of R: nothing, but for features that noise cannot explain
`model`        the steps, as a problem for the driver
`output`       the way back to the input's units
`check`        whether what was removed looks like the law's noise
`uncertainty`  each entry's standard error
"""
