"""`earl-spark score` for spark-submit: spark-submit jobs/score.py RULE SOURCE OUTPUT"""

import sys

from earl_spark.cli import main

if __name__ == "__main__":
    main(["score", *sys.argv[1:]])
