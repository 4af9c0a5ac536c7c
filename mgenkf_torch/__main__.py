import sys

from mgenkf_torch.cli import main

sys.exit(main())
