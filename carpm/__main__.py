from carpm.cli.main import main

raise SystemExit(main())
