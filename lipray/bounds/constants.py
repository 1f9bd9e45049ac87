"""The calibrated distributions of the regret, and of the next gain. benchmarks/gap_calibrate.py prints this file."""

from lipray.bounds.remainder import Product, Remainder, Source

REGRET = Remainder(
    nearby=Source(
        odds=Product(
            26.5,
            {
                "runners-up": 0.1,
                "stall": -0.77,
                "local misfit": 0.34,
                "stepped share": -3.47,
            },
        ),
        size=Product(
            0.158,
            {
                "runners-up": 0.91,
            },
        ),
        width=0.93,
    ),
    elsewhere=Source(
        odds=Product(
            31.9,
            {
                "roughness": 0.82,
                "arrivals": -0.17,
                "best elsewhere": 0.35,
                "low value": 0.09,
                "fit": -1.84,
            },
        ),
        size=Product(
            0.104,
            {
                "dimension": 1.36,
                "lower quartile": 0.36,
                "clearance": 1.25,
                "runner-up": 0.05,
            },
        ),
        width=1.45,
    ),
)
GAIN = Remainder(
    nearby=Source(
        odds=Product(
            3.86,
            {
                "horizon": 0.98,
                "stall": -0.73,
                "records": 0.77,
                "local misfit": 0.12,
                "latest values": 0.15,
                "error near the best": 0.11,
            },
        ),
        size=Product(
            0.22,
            {
                "horizon": 0.08,
                "runners-up": 0.92,
            },
        ),
        width=0.75,
    ),
    elsewhere=Source(
        odds=Product(
            1.33,
            {
                "horizon": 0.8,
                "roughness": 0.62,
                "runners-up": 0.11,
            },
        ),
        size=Product(
            0.0118,
            {
                "horizon": 0.6,
                "dimension": 1.11,
                "stepped share": 2.31,
            },
        ),
        width=1.65,
    ),
)
