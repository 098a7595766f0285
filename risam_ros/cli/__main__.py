"""`python -m risam_ros.cli`, for where the `risam` script is not on the path."""

from .main import main

raise SystemExit(main())
