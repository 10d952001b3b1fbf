site_name: torchdec
site_description: Decentralized training for PyTorch
# So that the site also works when it is opened from a disk.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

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
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            # Docstrings leave out the types, and arguments that need no words.
            docstring_options: {warnings: false}
            extensions: [docs/docstrings.py]

exclude_docs: docstrings.py

nav:
  - Start here: index.md
  - Walk-throughs:
      - walk-ddp.md
      - walk-sites.md
      - walk-federated.md
  - Training:
      - training.md
      - slow-links.md
      - planning.md
      - federated.md
      - privacy.md
      - combinations.md
      - frameworks.md
      - hosts.md
      - sites.md
      - failures.md
      - unreliable.md
  - Methods:
      - methods.md
      - topologies.md
      - compression.md
      - hooks.md
      - recipes.md
  - Reference:
      - api.md
      - performance.md
      - architecture.md
