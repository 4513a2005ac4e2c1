"""`earl-spark train` for spark-submit: spark-submit jobs/train.py CONF"""

import sys

from earl_spark.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
