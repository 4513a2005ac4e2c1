"""`earl-spark retrain` for spark-submit: spark-submit jobs/retrain.py CONF"""

import sys

from earl_spark.cli import main

if __name__ == "__main__":
    main(["retrain", *sys.argv[1:]])
