"""What is neither scene nor noise. Each test opens its module.

`repeats`, `regions`    copied lines; areas of one value, and dead lines
`spikes`                impulses
`lines`, `runs`         stripes that the other bands give away, over a whole line or a part
`shared`, `slanted`     stripes that only the neighbouring lines do: along the axes, or at an angle
"""
