"""`python -m lipray`."""

import sys

from lipray.cli import main

sys.exit(main())
