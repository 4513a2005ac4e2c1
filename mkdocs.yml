site_name: earl-spark
site_description: Learn which treatment each patient should get, from claims or EHR tables
strict: true
# The built manual then opens from a folder, with no server.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, toc.follow]

nav:
  - Start here: index.md
  - Tutorial: tutorial.md
  - How to:
      - Train on your own table: own-table.md
      - Read and share the report: report.md
      - Explain a recommendation: explain.md
      - Build a cohort from claims: cohorts.md
      - Choose the rule's form: forms.md
      - Add costs, caps, eligibility or censoring: programmes.md
      - Choose among several treatments: arms.md
      - Plan several decisions: stages.md
      - Use your own learners: learners.md
      - Run in production: operations.md
      - Fix a problem: troubleshooting.md
  - Reference:
      - Settings: settings.md
      - Data: data.md
      - Checks and the verdict: checks.md
      - Results and files: interface.md
      - Python API: reference/python.md
      - Commands: reference/commands.md
      - Every setting and its type: reference/schema.md
  - Method and evidence:
      - Method: method.md
      - Evidence: evidence.md
      - The paper's study: study.md
      - Performance: performance.md
  - Development: development.md

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
not_in_nav: /repository/

hooks: [scripts/manual.py]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
