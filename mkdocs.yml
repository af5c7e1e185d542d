site_name: jaxdm
site_description: Dark-matter direct detection in JAX
use_directory_urls: false  # so that the site can be read from a folder
exclude_docs: |
  scripts/
  __pycache__/
hooks:
  - docs/scripts/_site.py

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Anchors as on GitHub, where the same pages are read.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 2
            inherited_members: [ok, status_name]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
            show_attribute_values: false

# The hook adds the API reference, and makes index.md from the README.
nav:
  - index.md
  - getting-started.md
  - Tutorials:
      - tutorials/limit.md
      - tutorials/mass.md
      - tutorials/planning.md
  - Manual:
      - conventions.md
      - file-formats.md
      - choosing-a-method.md
      - projection.md
      - estimators.md
      - score-method.md
      - error-checks.md
      - speeds-and-backgrounds.md
      - fits.md
      - limits.md
      - studies.md
      - reference.md
  - Project:
      - validation.md
      - benchmarks.md
      - architecture.md
