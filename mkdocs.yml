site_name: lpvjax
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]

theme:
  name: readthedocs
  highlightjs: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site_hooks.py:Docstrings]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - A first model: index.md
  - Using it:
      - experiments.md
      - files.md
      - options.md
      - validation.md
      - forecast.md
      - control.md
      - export.md
      - command-line.md
  - Going further:
      - own-models.md
      - studies.md
      - devices.md
      - gradients.md
      - method.md
  - Look-up:
      - api.md
      - reference.md
      - terms.md
      - limits.md
      - benchmarks.md
      - architecture.md
