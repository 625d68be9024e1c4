site_name: sgjax
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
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
            merge_init_into_class: true
            members_order: source
            inherited_members: true
            filters: ["!^_", "^__call__$"]
            docstring_options: {warn_missing_types: false}
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Using sgjax:
      - problems.md
      - solving.md
      - derivatives.md
      - constraints.md
      - preconditioners.md
      - tuning.md
      - devices.md
  - Measurements:
      - performance.md
      - peers.md
      - paper.md
  - Reference:
      - method.md
      - architecture.md
      - api.md
