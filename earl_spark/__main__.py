from earl_spark.cli import main

main()
