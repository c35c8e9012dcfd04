import sys

from pmhmm.cli import main

sys.exit(main())
