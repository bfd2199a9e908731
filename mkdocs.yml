site_name: bayes_panel_sens
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
nav:
  - index.md
  - reading.md
  - checks.md
  - effect-posterior.md
  - confounders.md
  - lift.md
  - backtests.md
  - specifications.md
  - estimators.md
  - comparing.md
  - method.md
  - route-b.md
  - simulations.md
  - input.md
  - output.md
  - command-line.md
  - coming-from.md
  - paper.md
  - performance.md
  - upgrading.md
  - api.md
  - architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [tools/api_page.py]
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            members_order: source
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
