"""Write a copy of a distributed checkpoint of version 0.1 or 0.2 in today's format."""

import argparse
import sys

from torch_sso.upgrade import convert


def main() -> None:
    parser = argparse.ArgumentParser("python -m torch_sso.upgrade", description=__doc__)
    parser.add_argument("old", help="the folder with the .metadata file, which is left as it is")
    parser.add_argument("new", help="a folder that does not exist yet")
    args = parser.parse_args()
    try:
        print(*convert(args.old, args.new), sep="\n")
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
