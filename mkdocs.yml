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
  - Tutorials:
      - tutorial.md
      - tutorial-runs.md
      - tutorial-tube.md
  - Stating a problem:
      - problem-file.md
      - graphs.md
      - continuous-time.md
  - Running a search:
      - commands.md
      - clusters.md
      - store.md
  - Using the sets:
      - sets.md
      - controllers.md
      - python.md
      - reference.md
  - How it works:
      - method.md
      - methods/ellipsoid.md
      - methods/polytope.md
      - methods/implicit.md
      - methods/piecewise.md
      - methods/hull.md
      - between-samples.md
      - tubes.md
      - verification.md
  - The project:
      - benchmarks.md
      - architecture.md
