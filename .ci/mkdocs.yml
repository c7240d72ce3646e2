site_name: dkde
docs_dir: ../docs
site_dir: ../build/site
use_directory_urls: false
strict: true
validation:
  anchors: warn
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warnings: false}
            filters: ["!^_"]
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Gallery: index.md
  - guide.md
  - migrating.md
  - api.md
  - reference.md
  - performance.md
  - production.md
  - upgrading.md
  - robustness.md
  - method.md
  - architecture.md
  - glossary.md
