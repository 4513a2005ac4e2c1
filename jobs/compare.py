"""`earl-spark compare` for spark-submit: spark-submit jobs/compare.py CONF"""

import sys

from earl_spark.cli import main

if __name__ == "__main__":
    main(["compare", *sys.argv[1:]])
