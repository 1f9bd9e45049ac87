"""The distributions of the regret and of the next gain, as benchmarks/gap_calibrate.py prints them."""

from lipray.bounds.remainder import Product, Remainder, Source

REGRET = Remainder(
    nearby=Source(
        odds=Product(
            5.76,
            {
                "stepped share": -0.71,
                "stall": -0.86,
                "fit": -2.69,
            },
        ),
        size=Product(
            0.102,
            {
                "runners-up": 0.7,
                "flatness": 2.64,
                "recent gain": 0.05,
                "scatter": 1.0,
            },
        ),
        width=0.83,
    ),
    elsewhere=Source(
        odds=Product(
            12.2,
            {
                "roughness": 1.25,
                "arrivals": -0.25,
                "best elsewhere": 0.39,
                "share at an end": 7.02,
                "fit": -1.0,
            },
        ),
        size=Product(
            0.243,
            {
                "opening": 0.31,
                "trials": -0.65,
                "dimension": 1.03,
                "scatter": 0.36,
                "inactive share": -0.7,
            },
        ),
        width=1.81,
    ),
)
GAIN = Remainder(
    nearby=Source(
        odds=Product(
            3.39,
            {
                "horizon": 0.84,
                "stall": -0.81,
                "records": 0.73,
                "latest values": 0.11,
                "error near the best": 0.17,
            },
        ),
        size=Product(
            0.0801,
            {
                "horizon": 0.21,
                "runners-up": 0.74,
                "flatness": 0.78,
                "recent gain": 0.02,
            },
        ),
        width=0.9,
    ),
    elsewhere=Source(
        odds=Product(
            1.46,
            {
                "horizon": 1.04,
                "roughness": 0.52,
                "fit": -1.46,
                "median value": 0.3,
                "upper quartile": -0.59,
            },
        ),
        size=Product(
            0.203,
            {
                "horizon": 0.19,
                "dimension": 0.58,
                "stepped share": 1.01,
                "trials": -0.58,
            },
        ),
        width=1.17,
    ),
)
