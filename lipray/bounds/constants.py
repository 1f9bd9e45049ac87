"""The distributions of the regret and of the next gain, as benchmarks/gap_calibrate.py prints them."""

from lipray.bounds.remainder import Product, Remainder, Source

REGRET = Remainder(
    nearby=Source(
        odds=Product(
            5.62,
            {
                "stepped share": -0.81,
                "stall": -0.84,
                "fit": -2.68,
            },
        ),
        size=Product(
            0.107,
            {
                "runners-up": 0.7,
                "flatness": 2.66,
                "recent gain": 0.06,
                "scatter": 1.03,
            },
        ),
        width=0.83,
    ),
    elsewhere=Source(
        odds=Product(
            12.6,
            {
                "roughness": 1.24,
                "arrivals": -0.25,
                "best elsewhere": 0.4,
                "share at an end": 6.98,
                "fit": -0.99,
            },
        ),
        size=Product(
            0.246,
            {
                "opening": 0.31,
                "trials": -0.65,
                "dimension": 1.03,
                "scatter": 0.36,
                "inactive share": -0.71,
            },
        ),
        width=1.8,
    ),
)
GAIN = Remainder(
    nearby=Source(
        odds=Product(
            3.34,
            {
                "horizon": 0.84,
                "stall": -0.84,
                "records": 0.73,
                "latest values": 0.11,
                "error near the best": 0.16,
            },
        ),
        size=Product(
            0.0807,
            {
                "horizon": 0.21,
                "runners-up": 0.75,
                "flatness": 0.78,
            },
        ),
        width=0.9,
    ),
    elsewhere=Source(
        odds=Product(
            1.48,
            {
                "horizon": 1.04,
                "roughness": 0.52,
                "fit": -1.44,
                "median value": 0.3,
                "upper quartile": -0.59,
            },
        ),
        size=Product(
            0.192,
            {
                "horizon": 0.19,
                "dimension": 0.59,
                "stepped share": 1.02,
                "trials": -0.57,
            },
        ),
        width=1.17,
    ),
)
