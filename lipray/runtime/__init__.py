"""Where evaluations run: the driver, its pools and workers, a private Ray, and external programs."""
