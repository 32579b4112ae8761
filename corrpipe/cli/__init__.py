"""The command line: each command is a thin call to a public function."""
