"""`earl-spark cohort` for spark-submit: spark-submit jobs/cohort.py CONF [OUTPUT]"""

import sys

from earl_spark.cli import main

if __name__ == "__main__":
    main(["cohort", *sys.argv[1:]])
