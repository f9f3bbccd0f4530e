site_name: cloaf
theme: readthedocs
use_directory_urls: false
validation: {anchors: warn}
nav:
  - index.md
  - Tutorials: [tutorials/repair.md, tutorials/own-loop.md, tutorials/fine-tune.md, tutorials/own-network.md, tutorials/evaluate.md, tutorials/scans.md, tutorials/paper.md]
  - Poses: [repair.md, scenes.md, strict.md, files.md, body.md]
  - Regressors: [inference.md, photos.md, models.md, regressors.md, configuration.md, runs.md, datasets.md, evaluation.md]
  - Networks: [fields.md, paper-flow.md, occupancy.md, prior.md, scans.md]
  - Reference: [reference.md, results.md, assets.md, credits.md]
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
