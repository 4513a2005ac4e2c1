"""The steps of the pipeline. Each sends functions of the core over blocks of rows, on either engine."""
