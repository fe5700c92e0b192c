"""The fit: the noise law and the subspace of a scene, from a sample of its blocks.

A scene's spectra have low rank and its noise does not. So the other bands of a pixel predict an
entry, and the errors of that prediction show the law:

    `sample`, `survey`                the blocks; their ranges and saturation limits
    `fitting`                         all the rest in turn, down to a `fit`
    `completion`                      in place of the rounds, if most entries are missing
    `rounds`, each a `step`           predict, and refit the law to the errors, until it settles:
        `coverage`, `spectrum`            the gaps, and the directions above the noise
        `prediction`                      each entry from the others
        `impulses`, `growth`, `lags`      the parts of the law
        `levels`                          each band's noise level
"""
