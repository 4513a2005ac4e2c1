"""`earl-spark evaluate` for spark-submit: spark-submit jobs/evaluate.py CONF"""

import sys

from earl_spark.cli import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
