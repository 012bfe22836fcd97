# The tools are those of ./run, so their versions are those of the full checks.
repos:
  - repo: local
    hooks:
      - { id: ruff, name: ruff, entry: ./run ruff check --fix, language: system, types: [python] }
      - { id: format, name: format, entry: ./run ruff format, language: system, types: [python] }
      - id: mypy
        name: mypy
        entry: ./run mypy apfem
        language: system
        files: ^apfem/
        pass_filenames: false
      - id: layers
        name: layers
        entry: ./run lint-imports
        language: system
        files: ^apfem/
        pass_filenames: false
