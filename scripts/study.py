"""`lipray run` as a script, for `ray submit` and `ray job submit`:

ray submit cluster.yaml scripts/study.py -- my-study/study.toml --workers auto --store /mnt/lipray/my-study.db
"""

import sys

from lipray.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
