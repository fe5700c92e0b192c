"""Applying a fit to one `tile`. `model` lists the steps.

white = A ×₃ U + R + noise,    R ⊥ U

`patches`      the prior of A: groups of similar patches have low rank, in a local subspace
`rare`         the prior of R: nothing, but for features that noise cannot explain
"""
