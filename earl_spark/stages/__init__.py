"""The stages of the pipeline. Each sends functions of the core over blocks, on either engine."""
