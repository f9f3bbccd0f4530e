# The quick half of `make lint`. The tools come from .venv, which `make setup` builds, so their versions are CI's.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi]
      - id: import-linter
        name: imports run one way
        entry: .venv/bin/lint-imports
        language: system
        files: ^(cloaf/.*\.py|pyproject\.toml)$
        pass_filenames: false
