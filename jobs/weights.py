"""`earl-spark weights` for spark-submit: spark-submit jobs/weights.py CONF"""

import sys

from earl_spark.cli import main

if __name__ == "__main__":
    main(["weights", *sys.argv[1:]])
