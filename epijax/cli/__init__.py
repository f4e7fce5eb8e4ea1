"""The command line: arguments in; tables, files and figures out. `main.main` is the `epijax` command."""
