site_name: pwse-refine
strict: true
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
nav:
  - index.md
  - tutorial.md
  - tutorial-runs.md
  - tutorial-tube.md
  - problem-file.md
  - graphs.md
  - continuous-time.md
  - commands.md
  - sets.md
  - controllers.md
  - python.md
  - reference.md
  - method.md
  - verification.md
  - clusters.md
  - store.md
  - benchmarks.md
  - architecture.md
