# `make docs` builds the manual as a site in site/. It needs no network to build or to read.
site_name: jaxtoss
site_description: The Tensor Orthogonal Subspace Split in JAX
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, jaxtoss]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.top, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }
extra_css: [site/style.css]

# In this order: the reference adds its pages to the navigation that pages.py makes.
hooks:
  - docs/site/pages.py
  - docs/site/reference.py
  - docs/site/formulas.py
  - docs/site/offline.py

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py, docs/site/members.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_if_no_docstring: true
            show_labels: false
            show_signature_annotations: true
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, tex_inline_wrap: ["", ""], tex_block_wrap: ["", ""] }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub gives the same headings.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
