"""What is neither scene nor noise. Each test opens its module.

`repeats`, `regions`    copied lines; areas of one value, and dead lines
`spikes`                impulses
`lines`, `runs`         stripes that the other bands give away, over a whole line or a part
`shared`, `steps`       stripes that only the neighbouring lines do
`slanted`               those at an angle
"""
