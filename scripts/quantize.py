"""`lipray quantize` as a script, for `ray submit cluster.yaml scripts/quantize.py -- MODEL ...`."""

import sys

from lipray_awq.cli import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
