from carpm.cli.main import console

raise SystemExit(console())
