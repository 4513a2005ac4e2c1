"""The two databases that run a cohort's queries: DuckDB in this process, and Spark."""
