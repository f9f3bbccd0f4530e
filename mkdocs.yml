site_name: cloaf
theme: readthedocs
extra_css: [tables.css]
use_directory_urls: false
validation: {anchors: warn, omitted_files: warn}
nav:
  - index.md
  - Tutorials:
      - tutorials/fine-tune.md
      - tutorials/own-loop.md
      - tutorials/own-network.md
      - tutorials/evaluate.md
      - tutorials/paper.md
      - tutorials/repair.md
      - tutorials/scans.md
  - How-to:
      - models.md
      - runs.md
      - body.md
      - evaluation.md
      - inference.md
      - repair.md
      - scenes.md
      - strict.md
      - viewer.md
      - fields.md
      - occupancy.md
      - prior.md
      - scans.md
  - Explanation:
      - method.md
      - paper-flow.md
      - descent.md
      - photos.md
      - results.md
  - Reference:
      - commands.md
      - configuration.md
      - reference.md
      - datasets.md
      - metrics.md
      - regressors.md
      - files.md
      - glossary.md
      - assets.md
      - credits.md
hooks: [scripts/manual_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            separate_signature: true
            show_signature_annotations: true
            extensions: ["scripts/manual_hooks.py:PublicOnly"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
