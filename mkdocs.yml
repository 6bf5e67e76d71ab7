site_name: jaxopt_swarm
site_description: Population optimizers in JAX
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [theme/style.css]
hooks: [docs/theme/equations.py]
exclude_docs: |
  *.py
  __pycache__/

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warnings: false # Several arguments may share one line of a docstring.
            docstring_section_style: list
            extensions: [docs/theme/reference.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/fit.md
      - extending.md
      - tutorials/paper.md
      - tutorials/pipeline.md
  - Solving:
      - concepts.md
      - constraints.md
      - noise.md
      - minimize.md
      - fitting.md
      - checkpoints.md
      - scipy.md
      - choosing.md
      - gradients.md
  - Comparing:
      - algorithms.md
      - problems.md
      - cec.md
      - real-world.md
      - studies.md
      - papers.md
  - Machines:
      - gpu.md
      - clusters.md
      - limits.md
  - Measurements:
      - speed.md
      - winners.md
      - replication.md
      - bias.md
  - Reference:
      - interface.md
      - reference/problems.md
      - reference/drivers.md
      - reference/algorithms.md
      - reference/studies.md
      - reference/kit.md
      - architecture.md
