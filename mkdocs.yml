site_name: bayes_panel_sens
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
hooks: [tools/equations.py]
nav:
  - Guide:
      - index.md
      - referee.md
      - geo-test.md
      - estimators.md
      - reading.md
      - confounders.md
      - input.md
      - trust.md
  - Method and evidence:
      - method.md
      - validation.md
  - Reference:
      - api.md
      - formats.md
      - command-line.md
      - coming-from.md
      - performance.md
      - upgrading.md
      - architecture.md
# These only lead on from addresses that others may have linked.
not_in_nav: |
  backtests.md
  checks.md
  comparing.md
  effect-posterior.md
  lift.md
  output.md
  paper.md
  route-b.md
  simulations.md
  specifications.md
validation:
  omitted_files: warn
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
