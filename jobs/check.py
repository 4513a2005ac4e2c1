"""`earl-spark check` for spark-submit: spark-submit jobs/check.py CONF"""

import sys

from earl_spark.cli import main

if __name__ == "__main__":
    main(["check", *sys.argv[1:]])
