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
            filters:  # The last are hooks between the package's own modules.
              - "!^_"
              - "^__call__$"
              - "!^(value_at|value_shape|values_on|covers|jumps|has_axis|knots|frozen|parts)$"
              - "!^((element_)?node_counts|is_batch|own_layout|at_reference|stored_in)$"
              - "!^(on_axes|solved|axes|is_cut|with_intervals|positions|polynomials|sizes)$"
              - "!^(variables|truncations|remember_fluxes|on_one)$"
              - "!^(domain|on_box|compared|located)$"
              - "!^(at_instant|lasts|averaged|time_axis|template|of|shifted)$"
              - "!^(integral_over|norm_over|takes_fields)$"
            docstring_options: {warn_missing_types: false}
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Using sgjax:
      - solving.md
      - problems.md
      - domains.md
      - data.md
      - time.md
      - accuracy.md
      - derivatives.md
      - inverse.md
      - constraints.md
      - preconditioners.md
      - tuning.md
      - devices.md
  - Measurements:
      - trust.md
      - performance.md
      - peers.md
      - paper.md
  - Reference:
      - method.md
      - architecture.md
      - api.md
