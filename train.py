from inclusive_vi.cli import main

raise SystemExit(main())
