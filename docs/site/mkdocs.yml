site_name: sewave
site_description: Elastic waves driven by noise, on FEniCSx
docs_dir: ..
site_dir: ../../build/site
exclude_docs: site/
use_directory_urls: false
strict: true
hooks: [hooks.py]
not_in_nav: source/
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    primary: blue grey

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            members_order: source
            inherited_members: [save]
            filters: ["!^_", "^__call__$"]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

nav:
  - Start:
      - About: index.md
      - install.md
      - Tutorial: tutorial.md
  - Guides:
      - Reproducing the paper: paper-results.md
      - Random vibration: random-vibration.md
      - life.md
      - Waves in random media: random-media.md
  - gallery.md
  - Verification:
      - verification.md
      - performance.md
  - Reference:
      - api.md
      - structures.md
      - modes.md
      - meshes.md
      - records.md
      - noise.md
      - statistics.md
      - method.md
      - schemes.md
      - multilevel.md
      - long-runs.md
      - architecture.md
      - API: reference.md
