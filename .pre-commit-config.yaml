# The tools come from the `dev` extra, so that the hooks and CI use the same versions.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^episim/
        pass_filenames: false
      - id: import-order
        name: import order
        entry: .venv/bin/lint-imports --no-cache
        language: system
        files: ^episim/
        pass_filenames: false
