site_name: jaxpso
site_dir: build/manual
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [reference/style.css]

markdown_extensions: [pymdownx.highlight, pymdownx.superfences]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            extensions: ["docs/hooks.py:Docstrings"]
            show_bases: false
            show_if_no_docstring: false
            show_root_heading: false
            show_root_toc_entry: false
            show_source: false
            separate_signature: true

nav:
  - Start here: index.md
  - Using it:
      - problems.md
      - variables.md
      - recipes.md
      - algorithms.md
      - own-algorithm.md
      - default-solver.md
      - jax-pipelines.md
      - pareto.md
      - random.md
      - instances.md
      - outside-jax.md
      - simulators.md
      - studies.md
      - command-line.md
      - files.md
      - suites.md
      - CHANGELOG.md
  - Evidence:
      - results.md
      - results/competitions.md
      - results/libraries.md
      - results/families.md
      - results/parts.md
      - results/simulators.md
      - results/random.md
      - results/large.md
      - results/fronts.md
      - results/papers.md
      - results/speed.md
      - reproductions.md
      - performance.md
  - Reference:
      - reference/jaxpso.md
      - reference/pareto.md
      - reference/variables.md
      - reference/constraints.md
      - reference/swarm.md
      - reference/plots.md
      - reference/suites.md
  - contributing.md
  - compiler.md
