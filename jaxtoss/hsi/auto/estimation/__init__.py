"""The noise law of a cube, estimated from the cube alone.

A scene's spectra have low rank and its noise does not. So the other bands of a pixel predict an
entry, and the errors of that prediction show the law:

    `screening`                       what is no measurement: `repeats` and `regions`
    `layout`, `survey`                a sample of the pixels; its ranges, limits and wild values
    `completion`                      a first fill, if most entries are missing
    `rounds`                          predict, and refit the law to the errors, until it settles:
        `start`, `response`               the first state, and the passes over the whole cube
        `coverage`, `spectrum`, `levels`  the gaps, the predictor, and each band's noise level
        `entries`, `impulses`, `growth`   the law of one entry
        `lags`                            the correlations
        `detectors`                       the gains and offsets of lines, band by band
        `texture`                         the noise level where there are too few bands
    `stripes`                         those that bands share, which only the pixels give away:
        `shared_stripes`, `steps`         along columns and rows
        `slanted`                         at an angle
    `frame`                           all of it in turn, down to a cube with white noise

Each step is compiled on its own, and one that a quick look shows to be needless never is.
"""
