"""Table 2, clicks: the paper's WeChat protocol on Ciao, and full ranking on Last.fm."""

import sys

from experiments import runner
from experiments.table2 import SEVEN

DATASETS = ("ciao_clicks", "lastfm")
COMPETITORS = ("popularity", "recent", "ease", *SEVEN)


def main(argv: list[str]) -> int:
    return runner.main(__doc__, argv, DATASETS, competitors=COMPETITORS)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
