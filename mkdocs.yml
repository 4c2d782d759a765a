site_name: jaxwolfe
site_description: Fast, batched line searches for JAX and Optax
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: examples/*
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            group_by_category: false
            members_order: source
            show_labels: false
            show_root_toc_entry: false
            show_root_members_full_path: true
            separate_signature: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            docstring_section_style: list
            filters: ["!^_", "!^tree_"]

extra_css: [tables.css]

nav:
  - index.md
  - Tutorials:
      - line-search.md
      - minibatches.md
      - pde.md
      - sweeps.md
      - curve-fits.md
  - Guides:
      - solves.md
      - statuses.md
      - optax.md
      - models.md
      - constraints.md
      - derivatives.md
      - accelerators.md
      - migrating.md
  - Background:
      - benchmarks.md
      - design.md
  - reference.md
  - CHANGELOG.md
