"""`earl-spark simulate` for spark-submit: spark-submit jobs/simulate.py"""

import sys

from earl_spark.cli import main

if __name__ == "__main__":
    main(["simulate", *sys.argv[1:]])
