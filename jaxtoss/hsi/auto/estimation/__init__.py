"""The noise law of a cube, estimated from the cube alone.

A scene's spectra have low rank and its noise does not. So the other bands of a pixel predict an
entry, and the errors of that prediction show the law:

    `repeats`, `regions`, `survey`    what the raw values show: copies, fills, limits, wild values
    `completion`                      a first fill, if most entries are missing
    `rounds`                          predict, and refit the law to the errors, until it settles:
        `coverage`, `spectrum`, `levels`  the gaps, the predictor, and each band's noise level
        `entries`, `impulses`, `growth`   the law of one entry
        `lags`                            the correlations
        `detectors`                       the gains and offsets of lines, band by band
        `texture`                         the noise level where there are too few bands
    `stripes`                         those that bands share, which only the pixels give away:
        `shared_stripes`, `steps`         along columns and rows
        `slanted`                         at an angle
    `frame`                           all of it in turn, down to a cube with white noise
"""
