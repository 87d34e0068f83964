"""The command line: arguments, the settings file, progress and exit codes."""
