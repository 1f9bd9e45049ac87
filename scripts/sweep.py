"""`lipray bench` for a cluster: ray submit cluster.yaml scripts/sweep.py -- run -p bbob,d=5 -s auto -s cma-es"""

import sys

from lipray_bench.cli import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
